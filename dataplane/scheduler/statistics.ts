import { type Counter, counter, dropCounter } from '../telemetry/counters.js';
import { URGENCIES } from './priority.js';

const BOUNDS_MS = [0.1, 1, 2.5, 5, 10, 25, 50, 100, 250, 1000, Infinity];

const drops = {
  full: dropCounter('to_client', 'queue_full'),
  delay: dropCounter('to_client', 'queue_delay'),
};

/** What the schedulers of this thread have done with one urgency. */
class Statistics {
  readonly marks: Counter;
  private readonly bytes: Counter;
  private readonly drops: Counter;
  private readonly delaySum: Counter;
  private readonly delayBuckets: Counter[];

  constructor(urgency: string) {
    this.marks = counter('masque_scheduler_ce_marks_total', { urgency });
    this.bytes = counter('masque_scheduler_bytes_total', { urgency });
    this.drops = counter('masque_scheduler_drops_total', { urgency });
    this.delaySum = counter('masque_queue_delay_seconds_sum', { urgency });
    this.delayBuckets = BOUNDS_MS.map((bound) => {
      const le = bound === Infinity ? '+Inf' : String(bound / 1000);
      return counter('masque_queue_delay_seconds_bucket', { urgency, le });
    });
  }

  sent(bytes: number, delayMs: number, count = 1): void {
    this.bytes.add(bytes);
    // The delay can be slightly negative: the addon's timestamp and Node's clock differ by microseconds.
    this.delaySum.add((count * Math.max(delayMs, 0)) / 1000);
    let bucket = 0;
    while (delayMs > BOUNDS_MS[bucket]!) bucket++;
    this.delayBuckets[bucket]!.add(count);
  }

  dropped(cause: keyof typeof drops): void {
    this.drops.add();
    drops[cause].add();
  }
}

export const statistics = Array.from({ length: URGENCIES }, (_, urgency) => new Statistics(String(urgency)));
