/** The seams of the forwarding core: what a kind of tunnel (UDP, IP, flow, TCP) is given to work with. */
import type { AbortCause, Fields, RequestHead, RequestStream } from '../http/request-stream.js';
import type { Account } from '../memory/budget.js';
import type { Grant, Refusal } from '../workers/messages.js';
import type { PayloadReceiver } from './framing/framing.js';

export interface ChannelReceiver extends PayloadReceiver {
  /** The types for `onCapsule`. Capsules of other types are skipped unread. */
  readonly capsuleTypes?: readonly number[];
  /** `value` is lent for the call. Throwing a `MalformedError` aborts the stream. */
  onCapsule?(type: number, value: Buffer): void;
}

/** A request stream as a carrier of datagrams and capsules, with its queues in the scheduler. */
export interface Channel {
  /** Sends or queues a payload, or a run of them. False means only that they are larger than `maxPayload`. */
  send(context: number, bytes: Buffer, start: number, end: number, tos: number, count?: number): boolean;
  /** Reliable, and ahead of queued datagrams. */
  sendCapsule(type: number, value: Uint8Array): void;
  /**
   * Opens a context while the tunnel runs, for both directions and with a priority of its own. False if the ID
   * is in use, or the dialect has no contexts. The caller bounds how many a peer may have.
   */
  addContext(context: number): boolean;
  /** Closes a context that `addContext` opened. From then on its payloads are dropped. */
  removeContext(context: number): void;
  /** The largest payload that `send` takes now. */
  maxPayload(context: number): number;
  /** Whether an ECN extension was negotiated. */
  readonly ecn: boolean;
}

export interface ByteReceiver {
  onData(bytes: Buffer, start: number, end: number): void;
  onEnd(): void;
  /** After `write` returned false: there is room again. */
  onDrain(): void;
}

/** A request stream as a pipe of bytes, with its queue in the scheduler. */
export interface Pipe {
  /** Sends the lent bytes, copying what must wait. False asks the writer to wait for `onDrain`. */
  write(bytes: Buffer, start: number, end: number): boolean;
  /** Finishes our direction once the queue is empty. */
  end(): void;
}

export interface Acceptance {
  /** Beside those of priority, ECN and the capsule protocol, which are added. */
  readonly fields?: Fields;
  /** The target's `host:port`, for `Proxy-Status`. */
  readonly nextHop?: string;
}

/**
 * One granted request on the proxy. Its kind calls one of `acceptDatagrams`, `acceptBytes` and `refuse`.
 * What the client sent early reaches the receiver soon after the accepting call has returned.
 */
export interface Tunnel {
  readonly grant: Grant;
  readonly head: RequestHead;
  readonly stream: RequestStream;
  /** What its kind buffers is drawn on this. */
  readonly account: Account;
  readonly closed: boolean;
  /** Called once when the tunnel ends for any reason, so that its kind lets go of what it holds. */
  onClose?: () => void;
  acceptDatagrams(receiver: ChannelReceiver, acceptance: Acceptance): Channel;
  acceptBytes(receiver: ByteReceiver, acceptance: Acceptance): Pipe;
  refuse(refusal: Refusal): void;
  /** Counts a packet. False means that the identity is over its bandwidth: the packet is counted as dropped. */
  admitToTarget(bytes: number, tos: number): boolean;
  admitToClient(bytes: number, tos: number): boolean;
  /** The same for `count` packets of `size` bytes. Returns how many of them, from the first, are admitted. */
  admitRunToClient(size: number, tos: number, count: number): number;
  /** Counts bytes that cannot be dropped. Returns the milliseconds to wait before moving more. */
  chargeToTarget(bytes: number): number;
  chargeToClient(bytes: number): number;
  /** Ends the stream: cleanly, or with an error if there is a `cause`. `reason` is for the access log. */
  close(reason: string, cause?: AbortCause): void;
}
