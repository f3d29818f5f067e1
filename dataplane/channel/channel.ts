/**
 * A request stream as a carrier of datagrams and capsules. Proxy and client share it, on whichever thread
 * owns the connection. `DatagramChannel` implements it: inward, a framing reads each payload and hands it to
 * the receiver; outward, `send` puts it in one of the `Lanes`, from which the scheduler takes it.
 *
 * The owner constructs the channel, passes it the stream's events (`onData`, `onWritable`, `onEnd`) and calls
 * `start`. While the tunnel runs it calls `send`, and `tidy` periodically. `close` comes last.
 */
import type { PayloadReceiver } from '../wire/framing/framing.js';

export interface ChannelReceiver extends PayloadReceiver {
  /** The types for `onCapsule`. Capsules of other types are skipped unread. */
  readonly capsuleTypes?: readonly number[];
  /** `value` is lent for the call. Throwing a `MalformedError` aborts the stream. */
  onCapsule?(type: number, value: Buffer): void;
}

/** What a tunnel uses to send. A context is a context ID of RFC 9298, and `tos` is as in wire/packet.ts. */
export interface Channel {
  /**
   * Sends or queues `count` payloads of one size. False means only that they are larger than `maxPayload`.
   * Only a whole IP packet has a `flow`, from ip-link.ts.
   */
  send(
    context: number,
    bytes: Buffer,
    start: number,
    end: number,
    tos: number,
    count?: number,
    flow?: number,
  ): boolean;
  /** Sends or queues one payload of any size, as a capsule. */
  sendOnStream(context: number, bytes: Buffer, start: number, end: number, tos: number, flow?: number): void;
  /** Reliable, and ahead of queued datagrams. */
  sendCapsule(type: number, value: Uint8Array): void;
  /**
   * Opens a context while the tunnel runs, for both directions and with a priority of its own. False if the
   * ID is in use, or the dialect has no contexts. The caller bounds how many a peer may have.
   */
  addContext(context: number): boolean;
  /** Closes a context that `addContext` opened. From then on its payloads are dropped. */
  removeContext(context: number): void;
  /** The largest payload that `send` takes now. */
  maxPayload(context: number): number;
  /** Whether an ECN extension was negotiated. */
  readonly ecn: boolean;
  /** Whether that extension covers this context. */
  carriesEcn(context: number): boolean;
}
