import { ECN_MASK } from '../io/packet.js';
import { Bandwidth, TO_CLIENT, TO_TARGET } from '../scheduler/bandwidth.js';
import { type Direction, counter, dropCounter } from '../telemetry/counters.js';
import type { TunnelCounters } from '../telemetry/tunnel-counters.js';
import type { Grant } from '../workers/messages.js';

function counters(direction: Direction, kind: Grant['kind']) {
  return {
    packets: counter('masque_packets_total', { direction, kind }),
    bytes: counter('masque_bytes_total', { direction, kind }),
    codepoints: ['not_ect', 'ect1', 'ect0', 'ce'].map((codepoint) =>
      counter('masque_ecn_packets_total', { direction, codepoint }),
    ),
    overBandwidth: dropCounter(direction, 'bandwidth'),
  };
}

const bothWays = (kind: Grant['kind']) => ({
  toTarget: counters('to_target', kind),
  toClient: counters('to_client', kind),
});
const BY_KIND = { udp: bothWays('udp'), ip: bothWays('ip'), flow: bothWays('flow'), tcp: bothWays('tcp') };

/** Counts what one tunnel carries, and holds it to its identity's bandwidth. */
export class Meter {
  /** Set by every packet, and cleared by whoever looks for idle tunnels. */
  active = true;
  private readonly counters: ReturnType<typeof bothWays>;
  private readonly slot: number;
  private bandwidth: Bandwidth | undefined;

  constructor(
    grant: Grant,
    private readonly tunnels: TunnelCounters,
  ) {
    this.counters = BY_KIND[grant.kind];
    this.slot = grant.slot;
    this.limit(grant.bandwidth);
  }

  limit(memory: SharedArrayBuffer | undefined): void {
    this.bandwidth = memory && new Bandwidth(memory);
  }

  /** False if the packet is to be dropped. */
  admit(toClient: boolean, bytes: number, tos: number): boolean {
    const side = toClient ? this.counters.toClient : this.counters.toTarget;
    if (this.bandwidth?.take(toClient ? TO_CLIENT : TO_TARGET, bytes) === false) {
      side.overBandwidth.add();
      return false;
    }
    side.codepoints[tos & ECN_MASK]!.add();
    this.count(toClient, bytes);
    return true;
  }

  /** Returns the milliseconds to wait before moving more. */
  charge(toClient: boolean, bytes: number): number {
    this.count(toClient, bytes);
    return this.bandwidth?.charge(toClient ? TO_CLIENT : TO_TARGET, bytes) ?? 0;
  }

  private count(toClient: boolean, bytes: number): void {
    const side = toClient ? this.counters.toClient : this.counters.toTarget;
    side.packets.add();
    side.bytes.add(bytes);
    if (toClient) this.tunnels.toClient(this.slot, bytes);
    else this.tunnels.toTarget(this.slot, bytes);
    this.active = true;
  }
}
