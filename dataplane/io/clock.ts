// Imported, because the global `performance` is a getter that costs more than reading the clock.
import { performance } from 'node:perf_hooks';

/** Milliseconds. The addon reads the clock once for a batch of packets, and leaves the time here. Else -1. */
export const batchTime = Float64Array.of(-1);

export function now(): number {
  return batchTime[0]! >= 0 ? batchTime[0]! : performance.now();
}

/** Ends the batch: `now` reads the real clock again. */
export function releaseClock(): void {
  batchTime[0] = -1;
}
