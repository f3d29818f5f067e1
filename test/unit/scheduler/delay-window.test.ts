import { describe, expect, it } from 'vitest';
import { DelayWindow } from '../../../dataplane/scheduler/delay-window.js';
import { VirtualPath } from './virtual-path.js';
import { CubicSender, QuicSender, SteadySender, TcpSender } from './virtual-senders.js';

const SENDERS = { QUIC: QuicSender, TCP: TcpSender };

const PATHS = [
  ['QUIC', 20, 1, 200],
  ['QUIC', 20, 40, 200],
  ['QUIC', 100, 20, 100],
  ['TCP', 20, 40, 100],
] as const;

describe.each(PATHS)(
  'the delay window on %s at %d Mbit/s, %d ms and a queue of %d ms',
  (transport, mbit, roundTripMs, queueMs) => {
    function settled() {
      const path = new VirtualPath(mbit, roundTripMs, queueMs);
      const sender = path.add(new SENDERS[transport]());
      path.run(2);
      return { path, sender };
    }

    function expectFullAndQuick(path: VirtualPath) {
      const [{ share, waitMs }] = path.run(2) as any;
      expect(share).toBeGreaterThan(0.95);
      expect(waitMs).toBeLessThan(10);
    }

    it('fills the link with a short queue', () => expectFullAndQuick(settled().path));

    it('drains a queue that was built before it began to yield', () => {
      const { path, sender } = settled();
      sender.yielding = false;
      path.run(5);
      sender.yielding = true;
      path.run(1);
      expectFullAndQuick(path);
    });

    it('follows a route that grows longer', () => {
      const { path } = settled();
      path.roundTripMs += 40;
      path.run(8);
      expectFullAndQuick(path);
    });

    it('keeps three quarters of the link under 30 ms of jitter, and a short queue after it', () => {
      const { path } = settled();
      path.jitterMs = 30;
      path.run(1);
      expect(path.run(8)[0]!.share).toBeGreaterThan(0.75);
      path.jitterMs = 0;
      path.run(2);
      expectFullAndQuick(path);
    });

    it.each([
      ['backs off on loss', () => new CubicSender()],
      ['keeps a standing queue', () => new SteadySender(mbit * 125 * (roundTripMs + queueMs / 2))],
    ])('is not starved by a flow that %s, and yields again once that has gone', (_, create) => {
      const { path } = settled();
      const other = path.add(create());
      path.run(2);
      for (const { share } of path.run(20)) expect(share).toBeGreaterThan(0.2);
      other.active = false;
      path.run(10);
      expectFullAndQuick(path);
    });
  },
);

describe.each(['QUIC', 'TCP'] as const)('%s beside a CUBIC flow', (transport) => {
  /** Our shares of the first 20 s on a dozen paths, if we start about `lateSeconds` after the other. Least first. */
  function shares(lateSeconds: number): number[] {
    const share = (seed: number) => {
      const path = new VirtualPath(20, 40 + seed / 4, 100 + (seed % 7), 7919 * seed);
      const [ours, other] = [path.add(new SENDERS[transport]()), path.add(new CubicSender())];
      const lag = lateSeconds + (seed - 6) / 20;
      const second = lag > 0 ? ours : other;
      second.active = false;
      path.run(Math.abs(lag));
      second.active = true;
      path.run(2);
      return path.run(20)[0]!.share;
    };
    return Array.from({ length: 12 }, (_, seed) => share(seed + 1)).sort((a, b) => a - b);
  }

  it.each([0, -4])('leaves neither under a quarter, if it starts %d s after it', (lateSeconds) => {
    const all = shares(lateSeconds);
    expect(all[0]).toBeGreaterThan(0.25);
    expect(all.at(-1)).toBeLessThan(0.75);
  });

  it('mostly wins a quarter of a link that is already full', () =>
    expect(shares(5)[3]).toBeGreaterThan(0.25));
});

describe('a bout that brings no more bytes', () => {
  /** The window after the first rounds of a bout, over the window at its start. */
  function growthInBout(rttInBoutMs: number): number {
    const window = new DelayWindow(() => (competing = true));
    let [now, competing] = [0, false];
    const round = (rttMs: number) =>
      window.onRound(
        (now += rttMs),
        { bytes: 50 * rttMs, lengthMs: rttMs, rttMs, baseMs: 40, spreadMs: 0 },
        true,
      );
    while (!competing) round(120);
    const atStart = window.bytes;
    for (let i = 0; i < 3; i++) round(rttInBoutMs);
    return window.bytes / atStart;
  }

  it('ends if it has lengthened the queue', () => expect(growthInBout(240)).toBeLessThan(1));
  it('goes on if the transport has held it back', () => expect(growthInBout(120)).toBeGreaterThanOrEqual(1));
});
