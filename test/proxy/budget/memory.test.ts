/** One identity's stalled tunnels, under a memory limit, beside another identity's. */
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { TARGET, tcpTarget, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { expectEcho } from '../control/ask.js';
import { networkStage, type NetworkStage, openReturnPath } from '../stage.js';
import { http1Tunnel, memoryOf, MIB, openSenders, pour, type Sender, type Version } from './crowd.js';

const LIMIT = 512 * MIB;
const VERSIONS: Version[] = ['3', '2', '1.1'];
const OFFENDER = 'token-of-the-offender';
/** More than any tunnel can have in transit. */
const ENDLESS = 64 * MIB;

async function limitedStage(memory: number): Promise<NetworkStage> {
  const stage = await networkStage(testLab(), {
    spec: { workers: 2, resources: { limits: { memory } } },
    tokens: { offender: OFFENDER },
  });
  // All namespaces share `tcp_mem`, and the two ends must not use it up.
  const small = { 'net.ipv4.tcp_rmem': '4096 65536 131072', 'net.ipv4.tcp_wmem': '4096 16384 131072' };
  await Promise.all([stage.net.client.sysctl(small), stage.net.target.sysctl(small)]);
  return stage;
}

/** Reads `bytes`, which widens the windows on the way, and then no more. */
function readOnly(socket: Socket, bytes: number): void {
  socket.on('data', () => socket.bytesRead > bytes && socket.pause());
}

async function openCrowd(stage: NetworkStage, version: Version, connections: number) {
  let accepted = 0;
  const serve = (socket: Socket) => readOnly(socket, accepted++ % 16 === 0 ? 2 * MIB : 0);
  const target = await tcpTarget(stage.net.target, TARGET.ipv4, { serve });
  const senders: Sender[] = [];
  for (let n = 0; n < connections; n++)
    senders.push(...(await openSenders(stage, version, target, OFFENDER, 16)));
  await waitFor('the target to accept all', () => target.connections.length === senders.length);
  return { target, senders };
}

async function untilStalled({ proxy }: NetworkStage): Promise<void> {
  let before = -1;
  for (let moved = 0; moved === 0 || moved > before; moved = await proxy.metric('masque_bytes_total')) {
    before = moved;
    await sleep(500);
  }
}

async function expectTransfer(stage: NetworkStage): Promise<void> {
  const echo = await tcpTarget(stage.net.target, TARGET.ipv4);
  const tunnel = await http1Tunnel(stage, echo, stage.proxy.token);
  let received = 0;
  tunnel
    .on('data', (bytes: Buffer) => (received += bytes.length) === 4 * MIB && tunnel.emit('whole'))
    .resume();
  await Promise.all([once(tunnel, 'whole'), pour(tunnel, 4 * MIB)]);
  tunnel.destroy();
}

const ignore = (): void => {};

describe.runIf(canRun('the memory budget', 'root', 'go', 'python3'))('the memory budget', () => {
  const cases = VERSIONS.flatMap((version) => ['uploads', 'downloads'].map((load) => ({ version, load })));

  it.each(cases)(
    'keeps 480 unread $load on HTTP/$version within 512Mi, and another identity working',
    { timeout: 180_000 },
    async ({ version, load }) => {
      const stage = await limitedStage(LIMIT);
      const call = await stage.udp();
      const { target, senders } = await openCrowd(stage, version, 30);
      if (load === 'uploads') for (const sender of senders) sender.send(ENDLESS).catch(ignore);
      else for (const socket of target.connections) pour(socket, ENDLESS).catch(ignore);
      await untilStalled(stage);

      const { resident, sockets } = await memoryOf(stage);
      expect(resident + sockets).toBeLessThan(LIMIT);
      // How far the kernel widens a buffer before the proxy looks depends on timing, and so does whether the
      // offender passes its share and loses some. None may end for another reason, and the crowd must remain.
      const shed = () => stage.proxy.metric('masque_limit_exceeded_total', { limit: 'memory_budget' });
      const active = () => stage.proxy.metric('masque_tunnels_active');
      await expect.poll(async () => (await active()) + (await shed())).toBe(480 + 1);
      expect(await active()).toBeGreaterThan(480 / 4);
      await expectEcho(call);
      await expectTransfer(stage);
    },
  );

  it('ends the tunnels that an identity stalls beyond its share, and has all back when they are gone', async () => {
    const limit = 352 * MIB;
    const stage = await limitedStage(limit);
    const { proxy } = stage;
    const call = await stage.udp();
    const used = () => proxy.metric('masque_memory_budget_used_bytes');
    const usedByTheCall = await used();
    const { target, senders } = await openCrowd(stage, '2', 50);
    for (const socket of target.connections) pour(socket, ENDLESS).catch(ignore);
    await untilStalled(stage);

    const { resident, sockets } = await memoryOf(stage);
    expect(resident + sockets).toBeLessThan(limit);
    expect(await proxy.metric('masque_limit_exceeded_total', { limit: 'memory_budget' })).toBeGreaterThan(0);
    await expectEcho(call);
    await expectTransfer(stage);

    for (const sender of senders) sender.hangUp();
    await waitFor('the budget to be returned', async () => (await used()) <= usedByTheCall);
  }, 180_000);

  it("bounds the buffers of an identity's UDP sockets together, and widens that of a busy one", async () => {
    const stage = await limitedStage(LIMIT);
    const connection = await stage.connect();
    const fields = { 'proxy-authorization': `Bearer ${OFFENDER}` };
    await Promise.all(Array.from({ length: 480 }, () => connection.udp(stage.echo, fields)));
    const sizes = async (port: number) => {
      const listing = await stage.net.proxy.run('ss', [
        '--udp',
        '--memory',
        '--numeric',
        'dport',
        `:${port}`,
      ]);
      return [...listing.matchAll(/,rb(\d+)/g)].map(([, size]) => Number(size));
    };
    expect((await sizes(stage.echo.port)).reduce((sum, size) => sum + size)).toBeLessThan(LIMIT / 4);

    const source = await udpTarget(stage.net.target, TARGET.ipv4);
    const other = await stage.connect();
    const { back } = await openReturnPath(other, source);
    await other.tally();
    await source.flood(back, { mbit: 20 });
    await waitFor('a wide buffer', async () => (await sizes(source.port))[0] === 2 * MIB);
  });

  it.each(['3', '2'] as const)(
    'gives a lone tunnel on HTTP/%s a window of 2 MiB at once',
    async (version) => {
      const stage = await limitedStage(LIMIT);
      const target = await tcpTarget(stage.net.target, TARGET.ipv4, { serve: (socket) => socket.pause() });
      const [sender] = await openSenders(stage, version, target, OFFENDER, 1);
      await expect(sender!.send(2 * MIB)).resolves.toBeUndefined();
    },
  );
});
