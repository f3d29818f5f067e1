/** The ephemeral ports that the node has now. The settings under `ipv4` govern IPv6 too. */
import { randomInt } from 'node:crypto';
import fs from 'node:fs';
import { countPorts, sourcePorts } from './port-shares.js';

/** Linux's default, for as long as the settings cannot be read. */
const DEFAULT_RANGE = '32768 60999';
const REREAD_MS = 1000;
/** When tunnels hold all the ports that they may, one in 5000 finds each of these taken. */
const PORTS_OFFERED = 64;

const setting = (name: string): string => fs.readFileSync(`/proc/sys/net/ipv4/${name}`, 'utf8');

export class EphemeralPorts {
  private known: { range: string; reserved: string; count?: number; forSources?: Uint16Array } = {
    range: DEFAULT_RANGE,
    reserved: '',
  };
  private readAt = -Infinity;

  get count(): number {
    const known = this.read();
    return (known.count ??= countPorts(known.range, known.reserved));
  }

  /** Those that a tunnel may bind on a source address. */
  get forSources(): Uint16Array {
    const known = this.read();
    return (known.forSources ??= sourcePorts(known.range, known.reserved));
  }

  /** Some of `forSources`, which a stranger cannot guess. */
  offer(): number[] {
    const ports = this.forSources;
    return Array.from({ length: PORTS_OFFERED }, () => ports[randomInt(ports.length)]!);
  }

  private read(): typeof this.known {
    const now = performance.now();
    if (now - this.readAt < REREAD_MS) return this.known;
    this.readAt = now;
    try {
      const [range, reserved] = [setting('ip_local_port_range'), setting('ip_local_reserved_ports')];
      if (range !== this.known.range || reserved !== this.known.reserved) this.known = { range, reserved };
    } catch {
      // A sandbox may hide them, or descriptors may be short. The last reading stands.
    }
    return this.known;
  }
}
