import { RingSlot } from './ring.js';
import type { Sender } from './virtual-clock.js';

/** A queue, as the scheduler sees it. */
export abstract class Source implements Sender {
  urgency = 0;
  incremental = false;
  /** Whether the source is in the scheduler's rings, waiting to send. */
  listed = false;
  finish = 0;
  lastSent = -Infinity;
  readonly slot: RingSlot<Source> = new RingSlot(this);
  readonly floorSlot: RingSlot<Source> = new RingSlot(this);

  /** `streamId` is undefined for QUIC datagrams. */
  constructor(readonly streamId: number | undefined) {}

  /** Whether it has something that it could send. */
  abstract get ready(): boolean;

  /** Whether it carries several flows, and its next packet is of a sparse one. */
  get hasSparseFlow(): boolean {
    return false;
  }

  /** Sends one packet, or at most `limit` bytes of a stream. Returns the bytes sent. */
  abstract sendNext(time: number, limit: number): number;
}
