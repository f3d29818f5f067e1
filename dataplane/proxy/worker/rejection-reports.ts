/**
 * Tells the main thread of requests and handshakes that a worker turned away by itself. Anyone can cause these at
 * any rate, so past the rate at which they could be logged they are only summed, and sent once in each sweep.
 */
import { TokenBucket } from '../../base/token-bucket.js';
import type { Rejection } from '../../http/request-stream.js';
import type { ToMain } from '../messages.js';

type Report = Extract<ToMain, { type: 'rejected' }>;

export const REPORTS_PER_SECOND = 20;
export const REPORT_BURST = 100;

export class RejectionReports {
  private readonly rate = new TokenBucket(REPORTS_PER_SECOND, REPORT_BURST);
  /** By all that the counters tell apart, which is our own words and so has few values. */
  private readonly summed = new Map<string, Report>();

  constructor(private readonly post: (report: Report) => void) {}

  add(rejection: Rejection, now: number): void {
    if (this.rate.take(now)) return this.post({ type: 'rejected', rejection, count: 1 });
    const key = `${rejection.version} ${rejection.status} ${rejection.error}`;
    this.summed.set(key, { type: 'rejected', rejection, count: (this.summed.get(key)?.count ?? 0) + 1 });
  }

  flush(): void {
    for (const report of this.summed.values()) this.post(report);
    this.summed.clear();
  }
}
