import { once } from 'node:events';
import { describe, expect, it } from 'vitest';
import { MEMORY_SHARE } from '../../../dataplane/memory/budget.js';
import { RECLAIM_MS, RESERVED_DESCRIPTORS } from '../../../dataplane/proxy/control/admission/pressure.js';
import { TARGET, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import type { Stream } from '../../peers/index.js';
import { datagramCapsule, udpRequest } from '../../peers/wire.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, networkStage, type Stage } from '../stage.js';
import { ask, bearer, expectEcho, reconfigure } from './ask.js';

const exceeded = ({ proxy }: Stage, limit: string) => proxy.metric('masque_limit_exceeded_total', { limit });

/** Opens tunnels, 100 at a time, until one is refused. */
async function openUntilRefused(stage: Stage, most: number, fields = {}) {
  const open: Stream[] = [];
  while (open.length < most) {
    const connection = await stage.connect();
    const requests = Array.from({ length: 100 }, () =>
      connection.request({ ...udpRequest(stage.echo), ...fields }),
    );
    const streams = await Promise.all(requests);
    const responses = await Promise.all(streams.map((stream) => stream.response()));
    open.push(...streams.filter((_, i) => responses[i]!.status === 200));
    const refusal = responses.find(({ status }) => status !== 200);
    if (refusal) return { open, refusal: `${refusal.status} ${refusal.headers['proxy-status']}` };
  }
  throw new Error(`all of ${most} tunnels were admitted`);
}

describe.runIf(canRun('limits', 'go', 'python3'))('limits', () => {
  it('count the tunnels and connections of an identity, and of the pod, across workers', async () => {
    const perIdentity = [{ identities: ['bob'], connections: 2 }, { tunnels: 130 }];
    const spec = { workers: 2, limits: { tunnels: 140, perIdentity } };
    const stage = await loopbackStage(testLab(), { spec, tokens: { bob: 'b' } });
    const alice = await openUntilRefused(stage, 200);
    expect([alice.open.length, alice.refusal]).toEqual([
      130,
      expect.stringMatching(/^429 .*limit of 130 tunnels/),
    ]);
    expect(await exceeded(stage, 'identity_tunnels')).toBe(70);

    const [first, second, third] = [await stage.connect(), await stage.connect(), await stage.connect()];
    for (const connection of [first, second, second]) await connection.udp(stage.echo, bearer('b'));
    expect(await ask(third, stage.echo, bearer('b'))).toMatch(/^429 .*limit of 2 connections/);
    expect(await exceeded(stage, 'identity_connections')).toBe(1);
    await second.close();
    await waitFor('the freed place', async () => (await ask(third, stage.echo, bearer('b'))) === '200');

    for (let tunnels = 132; tunnels < 140; tunnels++) await first.udp(stage.echo, bearer('b'));
    expect(await ask(first, stage.echo, bearer('b'))).toMatch(/^429 .*limit of 140 tunnels/);
    expect(await exceeded(stage, 'tunnels')).toBe(1);
    await alice.open[0]!.end();
    await waitFor('the freed place', async () => (await ask(first, stage.echo)) === '200');
    await expectEcho(alice.open[1]!);
  });

  it("share an identity's bandwidth among its tunnels, also when set while they are open", async () => {
    const stage = await loopbackStage(testLab(), { spec: { workers: 2 }, tokens: { bob: 'b' } });
    const alice = await stage.udp();
    const tunnels = [await stage.udp(bearer('b')), await stage.udp(bearer('b'))];
    const bitsPerSecond = 80_000;
    await reconfigure(stage.proxy, {
      spec: { limits: { perIdentity: [{ identities: ['bob'], bitsPerSecond }] } },
    });
    await waitFor('packets over the limit', async () => {
      for (const tunnel of tunnels)
        await tunnel.connection.sendDatagrams([tunnel.datagramOf('x'.repeat(1000))], 50);
      return stage.proxy.metric('masque_dropped_packets_total', { reason: 'bandwidth' });
    });
    await expectEcho(alice);
  });

  it('refuse with 503 near the limit on descriptors, and keep what is open', async () => {
    const tokens = { second: '2', third: '3', fourth: '4' };
    const stage = await loopbackStage(testLab(), { under: ['prlimit', '--nofile=256'], tokens });
    const { open, refusal } = await openUntilRefused(stage, 300);
    expect(refusal).toMatch(/^503 .*its share of the proxy's file descriptors/);
    expect(await exceeded(stage, 'identity_descriptors')).toBeGreaterThan(0);
    // The first identity has left room for others, who in turn use it up.
    await expectEcho((await openUntilRefused(stage, 100, bearer('2'))).open.at(-1)!);
    await openUntilRefused(stage, 100, bearer('3'));
    const last = await openUntilRefused(stage, 100, bearer('4'));
    expect(last.refusal).toMatch(/^503 .*near its limit on file descriptors/);
    expect(await stage.proxy.metric('process_open_fds')).toBeGreaterThan(256 - RESERVED_DESCRIPTORS - 5);
    expect(await exceeded(stage, 'file_descriptors')).toBeGreaterThan(0);
    await expectEcho(open.at(-1)!);
    await reconfigure(stage.proxy, { tokens: { ...tokens, bob: 'b' } });
    await open[0]!.connection.close();
    await waitFor('room again', () => stage.udp(bearer('b')));
  });

  it('cut off admin requests that are too large or never end, and count wrong tokens', async () => {
    const stage = await loopbackStage(testLab());
    const { proxy, hosts } = stage;
    const send = async (request: string) => {
      const socket = await hosts.proxy.connect(proxy.address, proxy.adminPort);
      socket.write(request);
      return String((await once(socket, 'data'))[0]);
    };
    const unfinished = send('GET /healthz HTTP/1.1\r\n');
    const padded = (size: number) => send(`GET /healthz HTTP/1.1\r\nhost: ${'x'.repeat(size)}\r\n\r\n`);
    expect(await padded(8192 - 64)).toMatch(/^HTTP\/1.1 200 .*timeout=72/s);
    expect(await padded(8192)).toMatch(/^HTTP\/1.1 431/);
    expect((await proxy.admin.request('/metrics', { authorization: 'Bearer wrong' })).status).toBe(401);
    expect(await exceeded(stage, 'admin_token')).toBe(1);
    expect(await unfinished).toMatch(/^HTTP\/1.1 408/);
  });
});

// On loopback, their thousands of sockets would take ports that other tests count on.
describe.runIf(canRun('limits on memory', 'root', 'go', 'python3'))('limits', () => {
  it('keep the proxy under a cap on memory, and a tunnel beside the offender working', async () => {
    const stage = await networkStage(testLab(), { tokens: { offender: 'o' } });
    const polite = await stage.udp();
    const resident = () => stage.proxy.metric('process_resident_memory_bytes');
    const memory = Math.round(((await resident()) + (24 << 20)) / MEMORY_SHARE);
    await reconfigure(stage.proxy, { spec: { resources: { limits: { memory } } } });
    await expectEcho(await stage.udp());

    // It stops reading a tunnel that its target floods, and opens tunnels for as long as it can.
    const source = await udpTarget(stage.hosts.target, TARGET.ipv4, { echo: false });
    const stalled = await (
      await stage.connect()
    ).tunnel({ ...udpRequest(source), ...bearer('o') }, { stalled: true });
    await stalled.send(datagramCapsule('send it here'));
    await source.flood((await source.take(1))[0]!.from, { mbit: 50, size: 1200, seconds: 20 });
    const { refusal } = await openUntilRefused(stage, 20_000, bearer('o'));
    expect(refusal).toMatch(/^503 .*memory/);
    expect(await exceeded(stage, 'memory')).toBeGreaterThan(0);
    await expectEcho(polite);
    expect(await resident()).toBeLessThan(memory);
  });

  it('admit tunnels again once a crowd that took the memory has left', { timeout: 180_000 }, async () => {
    const stage = await networkStage(testLab());
    const resident = () => stage.proxy.metric('process_resident_memory_bytes');
    const before = await resident();
    const join = async () => {
      const connection = await stage.connect({ idleMs: 300_000, keepAliveMs: 0, noMtuDiscovery: true });
      await connection.udp(stage.echo);
      return connection;
    };
    const crowd = [];
    while (crowd.length < 2000) crowd.push(...(await Promise.all(Array.from({ length: 20 }, join))));
    // Made last, so that its memory lies above theirs.
    const latecomer = await stage.connect();
    const polite = await latecomer.udp(stage.echo);
    const memory = Math.round((before + (await resident())) / 2 / MEMORY_SHARE);
    await reconfigure(stage.proxy, { spec: { resources: { limits: { memory } } } });
    expect(await ask(latecomer, stage.echo)).toMatch(/^503 .*memory/);

    for (const connection of crowd) await connection.close();
    await waitFor('room', async () => (await ask(latecomer, stage.echo)) === '200', 4 * RECLAIM_MS);
    await expectEcho(polite);
  });
});
