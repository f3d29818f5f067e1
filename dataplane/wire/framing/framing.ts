/**
 * A framing is how one dialect of MASQUE marks payloads: context-framing.ts for the RFCs, and the two draft
 * files for older clients. Each tunnel has one, chosen from its request. On the connection's thread, the
 * channel calls `readDatagram` or `readCapsule` for what arrives, and a `write...Head` method before each
 * payload that it sends.
 */
import type { Fields } from '../http-message.js';
import type { HeadWriter } from '../packet.js';

export interface PayloadReceiver {
  /**
   * An HTTP Datagram, however it travelled, without its context ID. The contexts of an ECN extension
   * arrive as context 0 with `tos` set; without one, `tos` is 0.
   */
  onDatagram(context: number, bytes: Buffer, start: number, end: number, tos: number): void;
}

/** The contexts that most tunnels start with. */
export const PAYLOAD_ONLY: readonly number[] = [0];

/**
 * How one dialect puts a payload, with its context and traffic class, on the wire. A tunnel starts with
 * context 0 and, in flow forwarding, 1; on the wire ECN may turn context 0 into several.
 */
export interface Framing extends HeadWriter {
  /** The first integers of this tunnel's QUIC datagrams. None if it may use only its stream. */
  readonly datagramIds: readonly number[];
  /** The contexts on the wire, which is how priorities name them. */
  readonly contextIds: readonly number[];
  readonly ecn: boolean;
  /** What the response must say. */
  readonly fields: Fields;
  /** The context on the wire for this payload, or -1 if it has none. */
  contextId(context: number, tos: number): number;
  /**
   * Adds a context while the tunnel runs. False if its ID is in use. Absent in a dialect without contexts.
   */
  addContext?(context: number): boolean;
  /**
   * The context whose payloads this context on the wire carries: itself, or the one that it is an ECN variant
   * of. Absent where every even ID is a variant of context 0.
   */
  flowOf?(contextId: number): number;
  /** Whether ECN marks travel on this context. Absent where `ecn` says it for all. */
  carriesEcn?(context: number): boolean;
  /** False, and nothing changes, unless `addContext` added it. */
  removeContext?(context: number): boolean;
  /** Whether capsules of this type carry payloads. */
  carriesPayload(capsuleType: number): boolean;
  /** Writes all that precedes a payload of `length` bytes on the stream, and returns where that ends. */
  writeCapsuleHead(out: Buffer, at: number, context: number, tos: number, length: number): number;
  /** These return false for what they drop, such as an unknown context. */
  readDatagram(id: number, bytes: Buffer, start: number, end: number, receiver: PayloadReceiver): boolean;
  readCapsule(type: number, bytes: Buffer, start: number, end: number, receiver: PayloadReceiver): boolean;
  /** The dialect's own capsules, if it has any. */
  readonly capsuleTypes?: readonly number[];
  /** Returns the capsule to answer with, if any. Throws a MalformedError to abort the stream. */
  onCapsule?(type: number, value: Buffer): { type: number; value: Buffer } | undefined;
}

/** Clients allocate the even ids, of contexts and of flows. */
export function isClientId(value: unknown): value is number {
  return typeof value === 'number' && value >= 0 && value % 2 === 0;
}
