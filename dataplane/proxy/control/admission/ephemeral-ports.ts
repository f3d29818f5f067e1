/** How many ephemeral ports the node has now. The settings under `ipv4` govern IPv6 too. */
import fs from 'node:fs';
import { countPorts } from './port-shares.js';

/** Linux's default range, for as long as the settings cannot be read. */
const DEFAULT_PORTS = 28_232;
const REREAD_MS = 1000;

const setting = (name: string): string => fs.readFileSync(`/proc/sys/net/ipv4/${name}`, 'utf8');

export class EphemeralPorts {
  private known = DEFAULT_PORTS;
  private readAt = -Infinity;

  get count(): number {
    const now = performance.now();
    if (now - this.readAt < REREAD_MS) return this.known;
    this.readAt = now;
    try {
      this.known = countPorts(setting('ip_local_port_range'), setting('ip_local_reserved_ports'));
    } catch {
      // A sandbox may hide them, or descriptors may be short. The last count stands.
    }
    return this.known;
  }
}
