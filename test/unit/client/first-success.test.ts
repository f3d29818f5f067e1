import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { firstSuccess } from '../../../dataplane/client/first-success.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Ignores its signal, as a handshake that completes at the last moment does. */
function attempt(ms: number, failure?: string) {
  const result = { close: vi.fn() };
  const start = vi.fn((_: AbortSignal) => {
    return new Promise<typeof result>((resolve, reject) =>
      setTimeout(() => (failure ? reject(failure) : resolve(result)), ms),
    );
  });
  return Object.assign(start, { result });
}

const never = new AbortController().signal;

it('starts no second attempt when the first wins within its head start', async () => {
  const [first, second] = [attempt(99), attempt(1)];
  const race = firstSuccess([first, second], 100, never);
  await vi.runAllTimersAsync();
  expect(await race).toBe(first.result);
  expect(second).not.toHaveBeenCalled();
});

it('aborts a slow attempt, and closes it if it succeeds after all', async () => {
  const [slow, quick] = [attempt(500), attempt(1)];
  const race = firstSuccess([slow, quick], 100, never);
  await vi.runAllTimersAsync();
  expect(await race).toBe(quick.result);
  expect(slow.mock.calls[0]![0].aborted).toBe(true);
  expect([slow, quick].map(({ result }) => result.close.mock.calls.length)).toEqual([1, 0]);
});

it('moves on at once after a failure, and reports every failure in order', async () => {
  const race = firstSuccess([attempt(1, 'a'), attempt(5, 'b'), attempt(1, 'c')], 100, never).catch(
    (e) => e.errors,
  );
  await vi.advanceTimersByTimeAsync(7);
  expect(await race).toEqual(['a', 'b', 'c']);
});
