/** In virtual time, where the length of a hand-over can be asserted. test/apiserver runs it for real. */
import { pino } from 'pino';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { ApiError } from '../../../operator/kube/client.js';
import { LeaderElection } from '../../../operator/kube/leader-election.js';

// Fake timers replace the global setTimeout, but not this module's.
vi.mock('node:timers/promises', () => ({
  setTimeout: (ms: number) => new Promise((resolve) => setTimeout(resolve, ms)),
}));

const LATENCY_MS = 200;
const roundTrip = () => new Promise((resolve) => setTimeout(resolve, LATENCY_MS));

function replica(store: { lease?: any }, identity: string) {
  const link = { up: true };
  const reach = async () => {
    await roundTrip();
    if (!link.up) throw new Error('unreachable');
  };
  const client: any = {
    get: () => reach().then(() => store.lease),
    async send(_kind: unknown, _reference: unknown, { body }: any) {
      await reach();
      if (body.metadata.resourceVersion !== store.lease?.metadata.resourceVersion)
        throw new ApiError(409, 'conflict');
      return (store.lease = {
        ...body,
        metadata: { ...body.metadata, resourceVersion: `${performance.now()}` },
      });
    },
  };
  const election = new LeaderElection(client, {
    namespace: 'n',
    name: 'l',
    identity,
    log: pino({ enabled: false }),
    onChange() {},
  });
  election.start();
  return { election, link };
}

describe('leader election', () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());

  test.for([0, 300, 700, 1100, 1900, 2300])(
    'hands over within 20 s, with never two leaders, after a loss at %i ms',
    async (phase) => {
      const store = {};
      const first = replica(store, 'first');
      await vi.advanceTimersByTimeAsync(500);
      const second = replica(store, 'second');
      await vi.advanceTimersByTimeAsync(60_000 + phase);
      expect([first.election.leading, second.election.leading]).toEqual([true, false]);
      first.link.up = false;
      let [waited, leaderless] = [0, 0];
      for (; !second.election.leading && waited < 30_000; waited += 100) {
        if (!first.election.leading) leaderless += 100;
        await vi.advanceTimersByTimeAsync(100);
      }
      expect(waited).toBeLessThan(20_000);
      expect(leaderless).toBeGreaterThanOrEqual(5000);
    },
  );

  test('a leader whose machine was suspended knows it at once', async () => {
    const { election } = replica({}, 'only');
    await vi.advanceTimersByTimeAsync(1000);
    expect(election.leading).toBe(true);
    vi.setSystemTime(Date.now() + 11_000);
    expect(election.leading).toBe(false);
  });

  test('a Lease that someone deletes stays with its leader', async () => {
    const store: { lease?: any } = {};
    const first = replica(store, 'first');
    await vi.advanceTimersByTimeAsync(500);
    replica(store, 'second');
    await vi.advanceTimersByTimeAsync(5000);
    store.lease = undefined;
    await vi.advanceTimersByTimeAsync(30_000);
    expect([store.lease.spec.holderIdentity, first.election.leading]).toEqual(['first', true]);
  });
});
