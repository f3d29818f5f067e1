/**
 * How much a TCP connection should be handed, judged from the kernel's view of its path. Bytes below the
 * scheduler have lost their priority, so they are kept to a few milliseconds' worth.
 */
import { TcpColumn } from '../../native/boundary.js';

/** A batch is about what the path carries in this time. */
const BATCH_MICROSECONDS = 4000;
/** 3 ms at 20 Mbit/s. */
export const MIN_BATCH = 8 * 1024;
/** Larger writes save no more CPU. A peer that stops reading can make us hold two batches. */
export const MAX_BATCH = 512 * 1024;

/** The queue that less urgent traffic may build on the path. It is above the noise of a quiet link. */
const TARGET_QUEUE_MICROSECONDS = 5000;
/** Enough segments that the peer acknowledges at once. A delayed acknowledgement would look like a queue. */
export const MIN_YIELDING_WINDOW = 6 * 1500;

export class SendBudget {
  /** The most to gather for one write, and to leave unsent in the kernel. A power of two. */
  batch = MIN_BATCH;
  /** Set by the owner when less urgent traffic has used all of its room. Only then does the room grow. */
  yielded = false;

  /** A congestion window that follows delay, not loss: the most to have outstanding while yielding. */
  private window = 0;
  private adjustedAt = -Infinity;

  /**
   * The batch doubles only after a write has filled it, because an idle path's congestion window and
   * round-trip time say nothing of its bottleneck.
   */
  adjustBatch(state: Float64Array, filled: boolean): void {
    const affordable =
      (state[TcpColumn.CongestionWindow]! * BATCH_MICROSECONDS) / Math.max(1, state[TcpColumn.Rtt]!);
    if (filled && this.batch < MAX_BATCH && this.batch * 2 <= affordable) this.batch *= 2;
    while (this.batch > MIN_BATCH && this.batch > affordable) this.batch /= 2;
  }

  /** For when memory allows less than the path does. */
  limitBatch(most: number): void {
    while (this.batch > MIN_BATCH && this.batch > most) this.batch /= 2;
  }

  /** What less urgent traffic may add to the kernel's bytes. It may be negative. `now` is in ms. */
  yieldingRoom(state: Float64Array, now: number): number {
    const outstanding = state[TcpColumn.Unsent]! + state[TcpColumn.Unacked]!;
    const rtt = state[TcpColumn.Rtt]!;
    if (this.window === 0) this.window = Math.max(MIN_YIELDING_WINDOW, outstanding);
    if ((now - this.adjustedAt) * 1000 >= rtt) {
      this.adjustedAt = now;
      const queue = Math.max(0, rtt - state[TcpColumn.MinRtt]!);
      if (queue > TARGET_QUEUE_MICROSECONDS) {
        // Shrink in proportion to the excess delay, which keeps the link busy. Halve at most, since the
        // smoothed round-trip time lags.
        const share = Math.max(0.5, (state[TcpColumn.MinRtt]! + TARGET_QUEUE_MICROSECONDS) / rtt);
        this.window = Math.max(MIN_YIELDING_WINDOW, share * Math.min(this.window, outstanding));
      } else if (this.yielded) {
        this.window *= 1 + (1 - queue / TARGET_QUEUE_MICROSECONDS) / 4;
      }
      this.yielded = false;
    }
    return Math.floor(this.window - outstanding);
  }
}
