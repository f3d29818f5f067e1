/** What passes between the main thread, which leases addresses, and the workers, which forward packets. */
import type { Address, Cidr } from '../../crds/address.js';
import type { Fields } from '../http/request-stream.js';
import type { PolicySnapshot } from '../policy/target-filter.js';
import type { AddressEntry } from './capsules.js';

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

/** What a request is limited to (RFC 9484 section 4.6). */
export interface Scope {
  readonly cidrs?: readonly Cidr[];
  readonly protocol?: number;
}

interface IpGrantBase {
  /** For the response. */
  readonly fields: Fields;
  /** The target's name, where the client gave one, for rules that select by it. */
  readonly host?: string;
}

export interface TunnelModeGrant extends IpGrantBase {
  readonly kind: 'ip';
  readonly assigned: readonly Cidr[];
  readonly scope: Scope;
}

export interface FlowGrant extends IpGrantBase {
  readonly kind: 'flow';
  readonly flow: FlowSelector;
  /** The source that the target sees, where the flow is masqueraded. */
  readonly outside?: Address;
}

export type IpGrant = TunnelModeGrant | FlowGrant;

/** Answered by one `assigned`. */
export interface AddressRequest {
  type: 'address-request';
  tunnel: number;
  requests: AddressEntry[];
  /** The client has sent packets, so the addresses that it did not ask for may be in use. */
  active: boolean;
}

export type IpToMain = AddressRequest | { type: 'device-error'; message: string };

export type IpToWorker =
  /** The worker's queue of the TUN device. The main thread keeps it open. */
  | { type: 'device'; fd: number }
  | { type: 'policy'; policy: PolicySnapshot; allowedDscp: readonly number[] }
  /** Every worker is told of every mapping, because a packet can arrive at any of them. */
  | { type: 'map'; mappings: Mapping[] }
  /** All the mappings, in place of any that a starting worker has been told of. */
  | { type: 'reset'; mappings: Mapping[] }
  | { type: 'unmap'; selectors: PacketSelector[] }
  /** All that the tunnel now holds, and answers to send once: rejections, and requests that share an address. */
  | { type: 'assigned'; tunnel: number; assigned: AddressEntry[]; otherAnswers: AddressEntry[] };
