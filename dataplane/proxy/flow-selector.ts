/** How a packet from the TUN device is matched to its tunnel. Both sides of the proxy keep such a table. */
import type { Address, Cidr } from '../../crds/address.js';

/** A field of incoming payloads that tells apart the flows of one 3-tuple. */
export interface ConnId {
  readonly offset: number;
  readonly value: Uint8Array;
}

export interface FlowSelector {
  readonly source: Address;
  readonly target: Address;
  readonly protocol: number;
  readonly connId?: ConnId;
}

/** Which incoming packets are a tunnel's: those to its range, or those of its flow. */
export type PacketSelector = Cidr | FlowSelector;

export interface Mapping {
  readonly selector: PacketSelector;
  readonly tunnel: number;
  readonly worker: number;
  readonly identity: string;
}
