/** A busy worker reads its packets in batches. A client, a target and the counters must not notice. */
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
/** 20,000 packets a second. */
const FLOOD = { mbit: 16, size: 100 };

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

async function start(dialect = PLAIN) {
  const lab = testLab();
  const stage = await loopbackStage(lab);
  const connection = await stage.connect();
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

  return { ...stage, connection, open };
}

async function underLoad(step: () => Promise<unknown>): Promise<void> {
  for (let packets = 0; packets < ENOUGH; packets += STEP) await step();
}

async function flooded() {
  const stage = await start();
  const { stream, target, back } = await stage.open();
  const packets = await stage.watch('masque_packets_total');
  await stage.connection.tally();
  await target.flood(back, FLOOD);
  await packets.grown(ENOUGH);
  return { ...stage, stream };
}

describe.runIf(canRun('busy tunnels', 'go', 'python3'))('a busy tunnel', () => {
  it.each(DIALECTS)('keeps its payloads, marks and counts beside another, with %s', async (_, dialect) => {
    const { proxy, open } = await start(dialect);
    const tunnels = [await open(), await open()];
    await underLoad(() => Promise.all(tunnels.map((tunnel) => tunnel.toClient())));
    await underLoad(() => Promise.all(tunnels.map((tunnel) => tunnel.toTarget())));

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
    expect(metrics.sum('masque_shortcut_packets_total')).toBe(0);
    expect(metrics.sum('masque_scheduler_bytes_total', { urgency: 3 })).toBe(toClient * SIZE);
    expect(metrics.sum('masque_ecn_packets_total', { direction: 'to_client', codepoint: 'ce' })).toBe(
      dialect.marks.includes(CE) ? toClient / dialect.marks.length : 0,
    );
  });

  it('logs all that it has carried when it ends', async () => {
    const { proxy, open } = await start();
    const tunnel = await open();
    await underLoad(tunnel.toClient);
    await tunnel.stream.end();
    const line = await waitFor('the access log', () => proxy.logs.find((line) => 'bytesToClient' in line));
    expect(line.bytesToClient).toBe(tunnel.carried.toClient * SIZE);
  });

  it('drops and counts a packet that is too large', async () => {
    const { open, watch } = await start();
    const tunnel = await open();
    const drops = await watch('masque_dropped_packets_total', { reason: 'too_large' });
    const forwarded = await watch('masque_scheduler_bytes_total');
    await underLoad(tunnel.toClient);
    await tunnel.target.send(tunnel.back, [{ data: Buffer.alloc(2000) }]);
    await tunnel.toClient();
    expect(await drops.grown()).toBe(1);
    expect(await forwarded.grown(tunnel.carried.toClient * SIZE)).toBe(tunnel.carried.toClient * SIZE);
  });

  it('answers in capsules once its client sends one', async () => {
    const { open } = await start();
    const { stream, target, back, toClient } = await open();
    await underLoad(toClient);
    await stream.sendCapsule(0, varint(0), 'on the stream');
    await target.take();
    await target.send(back, [{ data: bytes('the answer') }]);
    expect(String((await stream.datagramCapsule()).payload)).toBe('the answer');
  });

  it('takes a new urgency', async () => {
    const { connection, stream, watch } = await flooded();
    const urgent = await watch('masque_scheduler_bytes_total', { urgency: 1 });
    await connection.priorityUpdate(stream.id, 'u=1');
    expect(await urgent.grown(ENOUGH * FLOOD.size)).toBeGreaterThanOrEqual(ENOUGH * FLOOD.size);
  });

  it('obeys a bandwidth limit that a reload brings', async () => {
    const { proxy, watch } = await flooded();
    const drops = await watch('masque_dropped_packets_total', { reason: 'bandwidth' });
    proxy.rewrite({
      spec: { limits: { perIdentity: [{ identities: ['alice'], bitsPerSecond: 4_000_000 }] } },
    });
    expect(await drops.grown(ENOUGH)).toBeGreaterThanOrEqual(ENOUGH);
  });
});
