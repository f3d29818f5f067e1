import type { TunnelItem } from '../contract/admin-api.js';

/** Above the largest `limits.tunnels`. Pages that are never touched take no memory. */
export const TUNNEL_SLOTS = 262_144;
const WIDTH = 4;

export type Traffic = Pick<
  TunnelItem,
  'packetsToTarget' | 'bytesToTarget' | 'packetsToClient' | 'bytesToClient'
>;

/** Each tunnel's traffic: written by its worker, read by the main thread. */
export class TunnelCounters {
  private readonly values: Float64Array;

  constructor(
    readonly memory = new SharedArrayBuffer(TUNNEL_SLOTS * WIDTH * Float64Array.BYTES_PER_ELEMENT),
  ) {
    this.values = new Float64Array(memory);
  }

  toTarget(slot: number, packets: number, bytes: number): void {
    this.values[slot * WIDTH]! += packets;
    this.values[slot * WIDTH + 1]! += bytes;
  }

  toClient(slot: number, packets: number, bytes: number): void {
    this.values[slot * WIDTH + 2]! += packets;
    this.values[slot * WIDTH + 3]! += bytes;
  }

  read(slot: number): Traffic {
    const at = (field: number): number => this.values[slot * WIDTH + field]!;
    return { packetsToTarget: at(0), bytesToTarget: at(1), packetsToClient: at(2), bytesToClient: at(3) };
  }

  reset(slot: number): void {
    this.values.fill(0, slot * WIDTH, (slot + 1) * WIDTH);
  }
}
