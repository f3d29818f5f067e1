import { describe, expect, it } from 'vitest';
import { MAX_BATCH, MIN_BATCH, SendBudget } from '../../../dataplane/http/tls/send-budget.js';
import { TcpColumn } from '../../../dataplane/native/boundary.js';

function state({ unacked = 0, cwnd = 0, rttMs = 1, minRttMs = 1, acked = 0 }) {
  const columns = new Float64Array(TcpColumn.Width);
  columns[TcpColumn.Outstanding] = unacked;
  columns[TcpColumn.CongestionWindow] = cwnd;
  columns[TcpColumn.Rtt] = rttMs * 1000;
  columns[TcpColumn.MinRtt] = minRttMs * 1000;
  columns[TcpColumn.Acked] = acked;
  return columns;
}

describe('the batch', () => {
  it('grows only while it is filled, and shrinks at once on a slow path', () => {
    const budget = new SendBudget(() => {});
    budget.adjustBatch(state({ cwnd: 1e7 }), false);
    expect(budget.batch).toBe(MIN_BATCH);
    for (let i = 0; i < 20; i++) budget.adjustBatch(state({ cwnd: 1e7 }), true);
    expect(budget.batch).toBe(MAX_BATCH);
    budget.adjustBatch(state({ cwnd: 250_000, rttMs: 100 }), true);
    expect(budget.batch).toBe(MIN_BATCH);
  });
});

describe('yielding traffic', () => {
  /** A bottleneck with an endless queue, a millisecond at a time. Gives the state of the last second. */
  function simulate(bytesPerMs: number, minRttMs: number, queued: number) {
    const budget = new SendBudget(() => {});
    const inTransit: number[] = Array(minRttMs).fill(0);
    let rttMs = minRttMs + queued / bytesPerMs;
    let [acked, delivered, longestQueueMs] = [0, 0, 0];
    for (let now = -4000; now < 1000; now++) {
      const unacked = inTransit.reduce((sum, bytes) => sum + bytes, queued);
      queued += Math.max(0, budget.yieldingRoom(state({ unacked, rttMs, minRttMs, acked }), now));
      budget.yielded = true;
      const served = Math.min(queued, bytesPerMs);
      queued -= served;
      inTransit.push(served);
      acked += inTransit.shift()!;
      rttMs += (minRttMs + queued / bytesPerMs - rttMs) / 8;
      if (now >= 0)
        [delivered, longestQueueMs] = [delivered + served, Math.max(longestQueueMs, queued / bytesPerMs)];
    }
    return { use: delivered / 1000 / bytesPerMs, longestQueueMs };
  }

  it.each([
    [20, 1, 0],
    [20, 1, 500_000],
    [20, 40, 500_000],
    [500, 20, 0],
  ])(
    'keeps a link of %d Mbit/s and %d ms busy with a short queue, from a queue of %d bytes',
    (mbit, rttMs, queued) => {
      const { use, longestQueueMs } = simulate(mbit * 125, rttMs, queued);
      expect(use).toBeGreaterThan(0.9);
      expect(longestQueueMs).toBeLessThan(15);
    },
  );
});
