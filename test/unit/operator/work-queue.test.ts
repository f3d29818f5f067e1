import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { ApiError } from '../../../operator/kube/client.js';
import { WorkQueue } from '../../../operator/kube/work-queue.js';

const elapse = vi.advanceTimersByTimeAsync;
const takes = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));

function start(work: (key: string) => Promise<number | void>, concurrency = 2) {
  const calls: [key: string, at: number][] = [];
  const origin = performance.now();
  const queue = new WorkQueue({
    concurrency,
    longestRetryMs: 1000,
    onDone() {},
    work(key) {
      calls.push([key, performance.now() - origin]);
      return work(key);
    },
  });
  queue.start();
  return { queue, calls };
}

describe('the work queue', () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());

  test('makes one reconcile of a burst, and one more of all that arrives during it', async () => {
    const { queue, calls } = start(() => takes(100));
    for (const delay of [50, 10, 500]) queue.add('a', delay);
    await elapse(20);
    for (let i = 0; i < 5; i++) queue.add('a');
    await elapse(2000);
    expect(calls).toEqual([
      ['a', 10],
      ['a', 110],
    ]);
  });

  test('runs no more keys at once than it may, in their order', async () => {
    const { queue, calls } = start(() => takes(100));
    for (const key of 'abc') queue.add(key);
    await elapse(50);
    expect(queue.depth).toBe(1);
    await elapse(500);
    expect(calls).toEqual([
      ['a', 0],
      ['b', 0],
      ['c', 100],
    ]);
  });

  test('backs off up to its longest delay, whatever is added meanwhile', async () => {
    const { queue, calls } = start(() => Promise.reject(new Error('no')));
    for (let i = 0; i < 600; i++) {
      queue.add('a');
      await elapse(10);
    }
    const gaps = calls.slice(1).map(([, at], i) => at - calls[i]![1]);
    for (const [i, longest] of [100, 200, 400, 800, 1000, 1000].entries()) {
      expect(gaps[i]).toBeGreaterThanOrEqual(0.75 * longest - 1);
      expect(gaps[i]).toBeLessThanOrEqual(longest);
    }
  });

  test('waits for Retry-After, comes back when asked to, and forgets all when stopped', async () => {
    const { queue, calls } = start(async () => {
      if (calls.length === 1) throw new ApiError(429, 'slow down', 3000);
      return 500;
    });
    queue.add('a');
    await elapse(3600);
    queue.stop();
    queue.add('b');
    await elapse(5000);
    expect(calls.map(([, at]) => at)).toEqual([0, 3000, 3500]);
  });
});
