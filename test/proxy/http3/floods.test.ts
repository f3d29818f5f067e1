/** The fixed limits on what one client may send, just below and past each, with the proxy's memory capped. */
import { readFileSync } from 'node:fs';
import { afterEach, describe, expect, it } from 'vitest';
import { dnsServer, waitFor } from '../../lab/vitest.js';
import {
  bytes,
  CAPSULE,
  datagramCapsule,
  H3,
  priorityUpdateFrame,
  tlv,
  udpRequest,
  varint,
} from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';

const MIB = 1 << 20;
/** RLIMIT_DATA counts thread stacks and reserved heap too, so it lies well above what is resident. */
const MEMORY_CAP = 512 * MIB;
const MOST_GROWTH = 100 * MIB;
const UNKNOWN_CAPSULE = 0x17;
const UNKNOWN_STREAM = 0x21;

const contextPriority = (context: number, value = 'du=1') =>
  tlv(CAPSULE.CONTEXT_PRIORITY, varint(context), value);
const times = <T>(length: number, make: (n: number) => T) => Array.from({ length }, (_, n) => make(n));

describe.runIf(canRun('floods', 'go', 'python3'))('beside a well-behaved tunnel, the limit on', () => {
  const stage = shared(async (lab) => {
    const dns = await dnsServer(lab.loopback, '127.0.0.1', {});
    const spec = { dns: { servers: [dns.server] } };
    const stage = await loopbackStage(lab, { spec, under: ['prlimit', `--data=${MEMORY_CAP}`] });
    const peakMemory = () =>
      1024 *
      Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${stage.proxy.process.pid}/status`, 'utf8'))![1]);
    return { ...stage, dns, bystander: await stage.udp(), peakMemory, memoryAtStart: peakMemory() };
  });
  const watch = (limit: string) => stage.watch('masque_limit_exceeded_total', { limit });

  afterEach(async () => {
    expect(await stage.bystander.echo('undisturbed')).toBe('undisturbed');
    expect(stage.peakMemory() - stage.memoryAtStart).toBeLessThan(MOST_GROWTH);
  });

  /** Waits until the proxy has read the control stream to its present end. */
  async function readControlStream({ connection, id }: Awaited<ReturnType<typeof stage.udp>>): Promise<void> {
    const ignored = await stage.watch('masque_ignored_priority_signals_total');
    await connection.priorityUpdate(id, '???');
    await ignored.grown();
  }

  it('the size of a control frame closes the connection', async () => {
    const [exceeded, tunnel] = [await watch('control_frame_bytes'), await stage.udp()];
    await tunnel.connection.priorityUpdate(0, 'u=1, padding='.padEnd(4095, 'x'));
    await readControlStream(tunnel);
    await tunnel.connection.priorityUpdate(0, 'u=1, padding='.padEnd(4096, 'x'));
    expect((await tunnel.connection.closed()).code).toBe(H3.EXCESSIVE_LOAD);
    expect(await exceeded.grown()).toBe(1);
  });

  it.each([
    ['PRIORITY_UPDATE', priorityUpdateFrame('3', 0, 'u=1')],
    ['unknown', tlv(0x21)],
  ])('the rate of control frames closes the connection: %s', async (_, frame) => {
    const [exceeded, tunnel] = [await watch('control_frames'), await stage.udp()];
    await tunnel.connection.sendControl(frame, 9990);
    await readControlStream(tunnel);
    await tunnel.connection.sendControl(frame, 100_000).catch(() => {});
    expect((await tunnel.connection.closed()).code).toBe(H3.EXCESSIVE_LOAD);
    expect(await exceeded.grown()).toBe(1);
  });

  it('streams that are opened and reset closes the connection', async () => {
    const [exceeded, connection] = [await watch('abandoned_streams'), await stage.connect()];
    await connection.abandonStreams(9990);
    expect(await (await connection.udp(stage.echo)).echo('works')).toBe('works');
    await connection.abandonStreams(200_000).catch(() => {});
    expect((await connection.closed()).code).toBe(H3.EXCESSIVE_LOAD);
    expect(await exceeded.grown()).toBe(1);
  });

  it('unidirectional streams lets the client open no more', async () => {
    const tunnel = await stage.udp();
    // The control stream is the first of 16.
    for (let n = 1; n < 16; n++) await tunnel.connection.openUni(varint(UNKNOWN_STREAM));
    await expect(tunnel.connection.openUni(varint(UNKNOWN_STREAM))).rejects.toThrow('too many open streams');
    expect(await tunnel.echo('works')).toBe('works');
  });

  it('PRIORITY_UPDATE frames before their requests forgets the oldest', async () => {
    const [exceeded, tunnel] = [await watch('early_priorities'), await stage.udp()];
    const { connection } = tunnel;
    await Promise.all(times(100, () => connection.udp(stage.echo))); // which earns more streams
    const update = (n: number) => priorityUpdateFrame('3', 4 * (101 + n), 'u=1');
    await connection.sendControl(bytes(...times(128, update)), 2);
    await readControlStream(tunnel);
    expect(await exceeded.growth()).toBe(0);
    await connection.sendControl(update(128));
    expect(await exceeded.grown()).toBe(1);
    await connection.close();
  });

  it('CONTEXT_PRIORITY for contexts that do not exist ignores the rest of a flood', async () => {
    const [exceeded, tunnel] = [await watch('early_context_priorities'), await stage.udp()];
    await tunnel.send(bytes(...times(32, (n) => contextPriority(2 + 2 * n))), 2);
    await tunnel.echo('all read', 'capsule');
    expect(await exceeded.growth()).toBe(0);
    await tunnel.send(Buffer.concat(times(50_000, (n) => contextPriority(100 + 2 * n))));
    await tunnel.echo('all read', 'capsule');
    expect(await exceeded.growth()).toBe(50_000);
  });

  it('memory holds under a flood of CONTEXT_PRIORITY for one context', async () => {
    const tunnel = await stage.udp();
    await tunnel.send(bytes(...times(1000, (n) => contextPriority(0, `du=${n % 8}`))), 200);
    expect(await tunnel.echo('all read', 'capsule')).toBe('all read');
  });

  it('the length of a CONTEXT_PRIORITY skips it', async () => {
    const [exceeded, tunnel] = [await watch('capsule_bytes'), await stage.udp()];
    for (const [length, count] of [
      [1024, 0],
      [1025, 1],
    ] as const) {
      await tunnel.send(contextPriority(0, 'du=1, padding='.padEnd(length - 1, 'x')));
      await tunnel.echo('read', 'capsule');
      expect(await exceeded.growth()).toBe(count);
    }
  });

  it('the length of a DATAGRAM capsule ends its stream before the payload comes', async () => {
    const [exceeded, tunnel] = [await watch('capsule_bytes'), await stage.udp()];
    await tunnel.send(datagramCapsule(Buffer.alloc(65_543), 2));
    expect(await tunnel.echo('works', 'capsule')).toBe('works');
    await tunnel.send(bytes(varint(CAPSULE.DATAGRAM), varint(65_545)));
    expect(await tunnel.ended()).toBe(H3.MESSAGE_ERROR);
    expect(await exceeded.grown()).toBe(1);
  });

  it('a UDP payload ends its stream', async () => {
    const tunnel = await stage.udp();
    const undeliverable = await stage.watch('masque_dropped_packets_total', { direction: 'to_target' });
    // The largest fits IPv6 only.
    await tunnel.send(datagramCapsule(Buffer.alloc(65_527)));
    await undeliverable.grown();
    expect(await tunnel.echo('works', 'capsule')).toBe('works');
    await tunnel.send(datagramCapsule(Buffer.alloc(65_528)));
    expect(await tunnel.ended()).toBe(H3.MESSAGE_ERROR);
  });

  it('memory holds while an unknown capsule of 256 MiB passes', async () => {
    const tunnel = await stage.udp();
    await tunnel.send(bytes(varint(UNKNOWN_CAPSULE), varint(256 * MIB)));
    for (let n = 0; n < 8; n++) await tunnel.send(Buffer.alloc(MIB / 16), 512);
    expect(await tunnel.echo('skipped', 'capsule')).toBe('skipped');
  });

  it.each([64, 65])('datagrams before their request keeps the newest 64 of %i', async (count) => {
    const [exceeded, { connection }] = [await watch('early_datagrams'), await stage.udp()];
    await connection.sendDatagrams(times(count, (n) => bytes(varint(1), varint(0), String(n))));
    await connection.sendDatagrams([bytes(varint(0), varint(0), 'behind them')]);
    await connection.datagram(0);
    const tunnel = await connection.udp(stage.echo);
    for (let n = count - 64; n < count; n++)
      expect(String((await tunnel.datagram()).payload)).toBe(String(n));
    expect(await exceeded.growth()).toBe(count - 64);
  });

  it('stream bytes before the answer holds the client back by flow control', async () => {
    let answer!: (value?: unknown) => void;
    stage.dns.records['slow.test'] = {
      addresses: ['127.0.0.1'],
      after: new Promise((resolve) => (answer = resolve)),
    };
    const other = await stage.udp();
    const tunnel = await other.connection.request(
      udpRequest({ address: 'slow.test', port: stage.echo.port }),
    );
    let sent = false;
    const sending = tunnel.send(tlv(UNKNOWN_CAPSULE, Buffer.alloc(MIB / 16)), 256).then(() => (sent = true));
    for (let n = 0; n < 50; n++) await other.echo('time for it to be sent, if it could');
    expect(sent).toBe(false);
    answer();
    await sending;
    expect(await tunnel.echo('all read', 'capsule')).toBe('all read');
  });

  it('DSCP values in ECN-DSCP-Context-ID ignores the field', async () => {
    const exceeded = await watch('ecn_contexts');
    async function negotiates(count: number): Promise<boolean> {
      const lists = times(count, (dscp) => `(${dscp} ${times(4, (n) => 8 * dscp + 2 * n).join(' ')})`);
      const { headers } = await (await stage.udp({ 'ecn-dscp-context-id': lists.join(', ') })).response();
      return 'ecn-dscp-context-id' in headers;
    }
    expect([await negotiates(16), await negotiates(17)]).toEqual([true, false]);
    expect(await exceeded.growth()).toBe(1);
  });

  it.each(['3', '2'])(
    'the queue of a client that stops reading drops the rest of 200 MiB, on HTTP/%s',
    async (version) => {
      const connection = await (version === '3' ? stage.connect() : stage.connectHttp2());
      const stalled = await connection.tunnel(udpRequest(stage.echo), { stalled: true });
      await connection.tally();
      await stage.echo.drain();
      await stalled.send(datagramCapsule('return path'));
      const [{ from }] = await stage.echo.take();
      const drops = await stage.watch('masque_dropped_packets_total', { direction: 'to_client' });
      await stage.echo.flood(from, { mbit: 2000, size: 60_000, burst: 1, seconds: 60 });
      await waitFor(
        '200 MiB of drops',
        async () => (await drops.growth()) * 60_000 > 200 * MIB,
        60_000,
      ).finally(() => stage.echo.stopFloods());
      await connection.close();
    },
  );
});
