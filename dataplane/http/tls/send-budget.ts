/**
 * How much a TCP connection should be handed, judged from the kernel's view of its path. Bytes below the
 * scheduler have lost their priority, so they are kept to a few milliseconds' worth.
 */
import { TcpColumn } from '../../native/boundary.js';
import { DelayWindow, PAUSE_MS } from '../../scheduler/delay-window.js';

/** A batch is about what the path carries in this time. */
const BATCH_MICROSECONDS = 4000;
/** 3 ms at 20 Mbit/s. */
export const MIN_BATCH = 8 * 1024;
/** Larger writes save no more CPU. A peer that stops reading can make us hold two batches. */
export const MAX_BATCH = 512 * 1024;

/** The kernel's round trip is a moving average, which needs several acknowledgements to show a change. */
const LEAST_ROUND_MS = 10;

export class SendBudget {
  /** The most to gather for one write, and to leave unsent in the kernel. A power of two. */
  batch = MIN_BATCH;
  /** Set by the owner when yielding traffic has used all of its room. */
  yielded = false;

  private delayWindow?: DelayWindow;
  /** The round trip that is being measured: when it began, the bytes acknowledged by then, and its least sample. */
  private roundBegan = -Infinity;
  private ackedBefore = 0;
  private leastRttMs = Infinity;

  /** `onBehind` is the `DelayWindow`'s. */
  constructor(private readonly onBehind: () => void) {}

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

  /** What yielding traffic may add to the kernel's bytes. It may be negative. `now` is in ms. */
  yieldingRoom(state: Float64Array, now: number): number {
    const outstanding = state[TcpColumn.Outstanding]!;
    const rttMs = state[TcpColumn.Rtt]! / 1000;
    const window = (this.delayWindow ??= new DelayWindow(this.onBehind));
    const lengthMs = now - this.roundBegan;
    this.leastRttMs = Math.min(this.leastRttMs, rttMs);
    if (lengthMs >= Math.max(rttMs, LEAST_ROUND_MS)) {
      const path = {
        baseMs: state[TcpColumn.MinRtt]! / 1000,
        spreadMs: (2 * state[TcpColumn.RttDeviation]!) / 1000,
      };
      const bytes = state[TcpColumn.Acked]! - this.ackedBefore;
      // After a pause nothing has been measured, and what is in flight stands for the last round trip.
      if (lengthMs > PAUSE_MS + rttMs)
        window.onRound(now, { ...path, bytes: outstanding, lengthMs: rttMs, rttMs });
      else window.onRound(now, { ...path, bytes, lengthMs, rttMs: this.leastRttMs }, this.yielded);
      [this.roundBegan, this.ackedBefore] = [now, state[TcpColumn.Acked]!];
      [this.leastRttMs, this.yielded] = [Infinity, false];
    }
    return window.bytes - outstanding;
  }
}
