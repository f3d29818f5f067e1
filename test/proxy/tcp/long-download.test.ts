/** Errors that grow with each packet show only after megabytes, and only where the window stays small. */
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { TARGET, tcpTarget, testLab, waitFor } from '../../lab/vitest.js';
import { tcpRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage } from '../stage.js';

const MIB = 1 << 20;
const MEBIBYTES = 16;
const STEP = MIB / 4;
/** Longer than the link's queue. */
const PAUSE_MS = 70;

it.runIf(canRun('a long download', 'root', 'go', 'python3'))(
  'a long download over HTTP/3 and a slow link arrives whole, though the proxy is held up now and then',
  async () => {
    const { net, proxy, connect } = await networkStage(testLab());
    await net.access.a.shape({ mbit: 20, queueMs: 50 });
    const target = await tcpTarget(net.target, TARGET.ipv4, { serve: () => {} });
    const connection = await connect();
    const tunnel = await connection.tunnel(tcpRequest(target));
    const socket = await waitFor('the connection', () => target.connections[0]);
    const received = async () => (await connection.tally())[`stream ${tunnel.id}`] ?? 0;
    await connection.tally();

    Readable.from(Array(MEBIBYTES).fill(Buffer.alloc(MIB))).pipe(socket);
    for (let goal = STEP; goal <= MEBIBYTES * MIB; goal += STEP) {
      await waitFor(`${goal} bytes`, async () => (await received()) >= goal);
      // After a pause, the proxy finds all that it had sent acknowledged, and window updates that need an answer.
      await proxy.process.whilePaused(() => sleep(PAUSE_MS));
    }
    expect(await received()).toBe(MEBIBYTES * MIB);
  },
  180_000,
);
