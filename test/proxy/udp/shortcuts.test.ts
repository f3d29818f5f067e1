/** The addon forwards a busy tunnel's packets by itself. A client, a target and the counters must not notice. */
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { bytes, varint, type Overrides, type Stream } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage } from '../stage.js';

const [NOT_ECT, ECT0, CE] = [0, 2, 3];
/** Two tunnels' steps must fit in the 128 datagrams that quic-go queues. */
const STEP = 60;
const SIZE = 60;
const ENOUGH = 1000;
/** 10,000 packets a second. */
const FLOOD = { mbit: 8, size: 100 };
const LONG_WINDOWS = {
  NODE_OPTIONS: `--require ${fileURLToPath(new URL('long-windows.cjs', import.meta.url))}`,
};

interface Dialect {
  fields?: Overrides;
  /** What follows the quarter stream ID. */
  context(tos: number): Buffer;
  marks: number[];
}

const PLAIN: Dialect = { context: () => varint(0), marks: [NOT_ECT] };
const DIALECTS: [string, Dialect][] = [
  ['no ECN', PLAIN],
  ['an ECN byte', { fields: { ecn: '42' }, context: (tos) => Buffer.of(42, tos), marks: [ECT0, CE] }],
  [
    'ECN contexts',
    {
      fields: { 'ecn-dscp-context-id': '(0 0 2 4 6)' },
      context: (tos) => varint(2 * tos),
      marks: [NOT_ECT, ECT0, CE],
    },
  ],
];

async function start(dialect = PLAIN, env: Record<string, string> = LONG_WINDOWS) {
  const lab = testLab();
  const stage = await loopbackStage(lab, { env });
  const connection = await stage.connect();
  const shortcuts = await stage.watch('masque_shortcut_packets_total');
  let serial = 0;
  const burst = (tos: number) =>
    Array.from({ length: STEP / dialect.marks.length }, () => ({
      tos,
      data: bytes(String(serial++).padEnd(SIZE)),
    }));

  async function open() {
    const target = await udpTarget(lab.loopback, '127.0.0.1', { echo: false });
    const stream: Stream = await connection.udp(target, dialect.fields);
    const flow = varint(stream.id / 4);
    await connection.sendDatagrams([bytes(flow, dialect.context(NOT_ECT), 'hello')]);
    const back = (await target.take())[0]!.from;
    const carried = { toClient: 0, toTarget: 0 };
    return {
      stream,
      target,
      back,
      carried,
      async toClient() {
        const bursts = dialect.marks.map(burst);
        const runs = bursts.map((run) => ({
          tos: run[0]!.tos,
          data: bytes(...run.map(({ data }) => data)),
          segment: SIZE,
        }));
        await target.send(back, runs);
        const expected = bursts.flat().map(({ tos, data }) => bytes(dialect.context(tos), data));
        const received = [];
        while (received.length < expected.length) received.push(await connection.datagram(stream.id / 4));
        expect(bytes(...received).toString('hex')).toBe(bytes(...expected).toString('hex'));
        carried.toClient += expected.length;
      },
      async toTarget() {
        const packets = dialect.marks.flatMap(burst);
        await connection.sendDatagrams(
          packets.map(({ tos, data }) => bytes(flow, dialect.context(tos), data)),
        );
        const seen = [];
        for (let tries = 0; seen.length < packets.length && tries < 50_000; tries++)
          seen.push(...(await target.drain()));
        expect(seen.map(({ tos, data }) => `${tos} ${data}`)).toEqual(
          packets.map(({ tos, data }) => `${tos} ${data}`),
        );
        carried.toTarget += packets.length;
      },
    };
  }

  /** Repeats a step until enough packets have taken shortcuts. */
  async function onShortcuts(step: () => Promise<unknown>) {
    const goal = (await shortcuts.growth()) + ENOUGH;
    let running = true;
    const load = (async () => {
      while (running) await step();
    })();
    const enough = waitFor(
      'packets on shortcuts',
      async () => !running || (await shortcuts.growth()) >= goal,
      30_000,
    );
    await Promise.race([enough, load]).finally(() => (running = false));
    await load;
  }

  return { ...stage, connection, open, onShortcuts, shortcuts };
}

/** A flood keeps its own pace, and so needs no longer windows. */
async function floodOnShortcuts() {
  const stage = await start(PLAIN, {});
  const { stream, target, back } = await stage.open();
  await stage.connection.tally();
  await target.flood(back, FLOOD);
  await stage.shortcuts.grown(ENOUGH);
  return { ...stage, stream };
}

describe.runIf(canRun('shortcuts', 'go', 'python3'))('a busy tunnel on shortcuts', () => {
  it.each(DIALECTS)('keeps its payloads, marks and counts beside another, with %s', async (_, dialect) => {
    const { proxy, open, onShortcuts } = await start(dialect);
    const tunnels = [await open(), await open()];
    await onShortcuts(() => Promise.all(tunnels.map((tunnel) => tunnel.toClient())));
    await onShortcuts(() => Promise.all(tunnels.map((tunnel) => tunnel.toTarget())));

    const expected = tunnels.map(({ carried: { toClient, toTarget } }) => ({
      packetsToClient: toClient,
      bytesToClient: toClient * SIZE,
      packetsToTarget: toTarget + 1,
      bytesToTarget: toTarget * SIZE + 'hello'.length,
    }));
    await waitFor('the counts', async () => {
      expect(await proxy.admin.items('tunnels')).toMatchObject(expected);
      return true;
    });
    const toClient = tunnels[0]!.carried.toClient + tunnels[1]!.carried.toClient;
    const metrics = await proxy.admin.metrics();
    expect(metrics.sum('masque_packets_total', { direction: 'to_client' })).toBe(toClient);
    expect(metrics.sum('masque_scheduler_bytes_total', { urgency: 3 })).toBe(toClient * SIZE);
    expect(metrics.sum('masque_ecn_packets_total', { direction: 'to_client', codepoint: 'ce' })).toBe(
      dialect.marks.includes(CE) ? toClient / dialect.marks.length : 0,
    );
  });

  it('logs all that it has carried when it ends', async () => {
    const { proxy, open, onShortcuts } = await start();
    const tunnel = await open();
    await onShortcuts(tunnel.toClient);
    await tunnel.stream.end();
    const line = await waitFor('the access log', () => proxy.logs.find((line) => 'bytesToClient' in line));
    expect(line.bytesToClient).toBe(tunnel.carried.toClient * SIZE);
  });

  it('drops and counts a packet that is too large', async () => {
    const { open, onShortcuts, watch } = await start();
    const tunnel = await open();
    const drops = await watch('masque_dropped_packets_total', { reason: 'too_large' });
    const forwarded = await watch('masque_scheduler_bytes_total');
    await onShortcuts(tunnel.toClient);
    await tunnel.target.send(tunnel.back, [{ data: Buffer.alloc(2000) }]);
    await tunnel.toClient();
    expect(await drops.grown()).toBe(1);
    expect(await forwarded.grown(tunnel.carried.toClient * SIZE)).toBe(tunnel.carried.toClient * SIZE);
  });

  it('answers in capsules once its client sends one', async () => {
    const { open, onShortcuts } = await start();
    const { stream, target, back, toClient } = await open();
    await onShortcuts(toClient);
    await stream.sendCapsule(0, varint(0), 'on the stream');
    await target.take();
    await target.send(back, [{ data: bytes('the answer') }]);
    expect(String((await stream.datagramCapsule()).payload)).toBe('the answer');
  });

  it('leaves them when it becomes urgent', async () => {
    const { connection, stream, watch, shortcuts } = await floodOnShortcuts();
    const urgent = await watch('masque_scheduler_bytes_total', { urgency: 1 });
    await connection.priorityUpdate(stream.id, 'u=1');
    await urgent.grown(5 * ENOUGH * FLOOD.size);
    const before = await shortcuts.growth();
    await urgent.grown((await urgent.growth()) + 5 * ENOUGH * FLOOD.size);
    expect(await shortcuts.growth()).toBe(before);
  });

  it('leaves them for a bandwidth limit that a reload brings', async () => {
    const { proxy, watch, shortcuts } = await floodOnShortcuts();
    const drops = await watch('masque_dropped_packets_total', { reason: 'bandwidth' });
    proxy.rewrite({
      spec: { limits: { perIdentity: [{ identities: ['alice'], bitsPerSecond: 4_000_000 }] } },
    });
    await drops.grown();
    const before = await shortcuts.growth();
    await drops.grown(2 * ENOUGH);
    expect(await shortcuts.growth()).toBe(before);
  });
});
