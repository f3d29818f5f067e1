/** How the contexts of one bound tunnel share a 20 Mbit/s link that each of its peers alone would overload. */
import { describe, expect, it } from 'vitest';
import { PROXY_EGRESS, TARGET, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { CAPSULE, varint } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage } from '../stage.js';
import { Bound, CLOSE } from './bound-client.js';

/** About a second of the link. */
const WINDOW_BYTES = 2_400_000;
/** Too large for one byte, so that a queue which cut it short would show. */
const [FIRST, SECOND] = [1000, 70_000];

describe.runIf(canRun('bound UDP over a bottleneck', 'root', 'go', 'python3'))(
  'the peers of a bound port',
  () => {
    it('share by bytes, follow CONTEXT_PRIORITY, and get nothing through once their context is closed', async () => {
      const spec = { boundUDP: { enabled: true, publicAddresses: [PROXY_EGRESS.ipv4] } };
      const { net, connect, echo } = await networkStage(testLab(), { spec });
      await net.access.a.shape({ mbit: 20, queueMs: 50 });
      const connection = await connect();
      const bound = await Bound.open(connection);
      const other = await udpTarget(net.target, TARGET.ipv4);
      await bound.register(FIRST, echo);
      await bound.register(SECOND, other);

      const received = async () => {
        const tally = await connection.tally();
        return [FIRST, SECOND].map((context) => tally[`datagram 0/${context}`] ?? 0) as [number, number];
      };
      async function percentOfSecond(): Promise<number> {
        const before = await received();
        const [first, second] = await waitFor('a window of bytes', async () => {
          const gained = (await received()).map((bytes, n) => bytes - before[n]!) as [number, number];
          return gained[0] + gained[1] >= WINDOW_BYTES && gained;
        });
        return (100 * second) / (first + second);
      }
      // A signal acts behind the queues that are already there, and a busy machine may stall a sender.
      const settlesAt = (least: number, most: number) =>
        expect
          .poll(percentOfSecond, { timeout: 25_000 })
          .toSatisfy((percent: number) => percent >= least && percent <= most);

      await received();
      await echo.flood(bound.at, { mbit: 45, seconds: 90 });
      await other.flood(bound.at, { mbit: 22, size: 600, seconds: 90 });
      await settlesAt(42, 58);
      await bound.stream.sendCapsule(CAPSULE.CONTEXT_PRIORITY, varint(SECOND), 'du=0');
      await settlesAt(88, 97);
      await bound.stream.sendCapsule(CLOSE, varint(SECOND));
      await settlesAt(0, 0);
    });
  },
);
