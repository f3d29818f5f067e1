// The global of that name is a getter, which costs more than the clock.
import { performance } from 'node:perf_hooks';

/** Milliseconds. The addon reads the clock once for a batch of packets, and leaves the time here. */
export const batchTime = Float64Array.of(-1);

export function now(): number {
  return batchTime[0]! >= 0 ? batchTime[0]! : performance.now();
}

export function releaseClock(): void {
  batchTime[0] = -1;
}
