/**
 * Keys that need a reconcile. A key waits at most once however often it is added, is never worked on
 * twice at a time, and after a failure comes back with a growing delay.
 */
import { retryDelay } from './backoff.js';

export interface QueueOptions {
  concurrency: number;
  longestRetryMs: number;
  /** May resolve to a delay in milliseconds, after which the key is due again. */
  work(key: string): Promise<number | void>;
  onDone(key: string, seconds: number, error?: unknown): void;
}

export class WorkQueue {
  private readonly due = new Set<string>();
  private readonly running = new Set<string>();
  private readonly delayed = new Map<string, { at: number; timer: NodeJS.Timeout }>();
  private readonly failing = new Map<string, { failures: number; notBefore: number }>();
  private active = false;

  constructor(private readonly options: QueueOptions) {}

  get depth(): number {
    return this.due.size;
  }

  start(): void {
    this.active = true;
  }

  /** Forgets every key, and takes none until the next `start`. */
  stop(): void {
    this.active = false;
    for (const { timer } of this.delayed.values()) clearTimeout(timer);
    for (const keys of [this.due, this.delayed, this.failing]) keys.clear();
  }

  /** Of several delays for one key the shortest holds, but none cuts a backoff short. */
  add(key: string, delayMs = 0): void {
    if (!this.active) return;
    const now = performance.now();
    const at = Math.max(now, now + delayMs, this.failing.get(key)?.notBefore ?? 0);
    const earlier = this.delayed.get(key);
    if (earlier && earlier.at <= at) return;
    clearTimeout(earlier?.timer);
    const timer = setTimeout(() => {
      this.delayed.delete(key);
      this.due.add(key);
      this.dispatch();
    }, at - now);
    this.delayed.set(key, { at, timer });
  }

  private dispatch(): void {
    for (const key of this.due) {
      if (this.running.size >= this.options.concurrency) return;
      if (this.running.has(key)) continue;
      this.due.delete(key);
      void this.run(key);
    }
  }

  private async run(key: string): Promise<void> {
    this.running.add(key);
    const startedAt = performance.now();
    const seconds = (): number => (performance.now() - startedAt) / 1000;
    try {
      const againMs = await this.options.work(key);
      this.failing.delete(key);
      if (againMs !== undefined) this.add(key, againMs);
      this.options.onDone(key, seconds());
    } catch (error) {
      const failures = (this.failing.get(key)?.failures ?? 0) + 1;
      const notBefore = performance.now() + retryDelay(failures, this.options.longestRetryMs, error);
      this.failing.set(key, { failures, notBefore });
      // What was added during the failed attempt waits for the backoff too.
      this.due.delete(key);
      clearTimeout(this.delayed.get(key)?.timer);
      this.delayed.delete(key);
      this.add(key);
      this.options.onDone(key, seconds(), error);
    }
    this.running.delete(key);
    this.dispatch();
  }
}
