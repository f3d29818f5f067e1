/** Flow queueing in virtual time, beside a slow and obvious model: bit-by-bit fair sharing. */
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { MAX_IDLE_FLOWS } from '../../../dataplane/scheduler/flows.js';
import { MAX_QUEUE_BYTES, type PacketQueue } from '../../../dataplane/scheduler/packet-queue.js';
import { flowHash } from '../../../dataplane/wire/ip/flow-hash.js';
import { IpPacket } from '../../../dataplane/wire/ip/ip-packet.js';
import { CE, ECT_0 } from '../../../dataplane/wire/packet.js';
import { fragmentHeader, ip, read, udp } from '../wire/ip-packets.js';
import { type Flow, VirtualLink } from './virtual-link.js';

const SEED = 8290;
/** 20 Mbit/s. */
const BYTES_PER_MS = 2500;

/** A packet says which flow it is of, its place in that flow, and when it was sent. */
function push(
  link: VirtualLink,
  tunnel: Flow,
  key: number | undefined,
  flow: number,
  serial: number,
  size: number,
) {
  const bytes = Buffer.alloc(size);
  [flow, serial, link.time].forEach((value, i) => bytes.writeUInt32BE(value, 4 + 4 * i));
  (tunnel.queue as PacketQueue).push(0, bytes, 0, size, 0, 1, key);
}

interface Load {
  bytesPerMs: number;
  size: number;
}

type Layout = 'one IP tunnel' | 'capsules of one IP tunnel' | 'a tunnel each';
const LAYOUTS: Layout[] = ['one IP tunnel', 'capsules of one IP tunnel', 'a tunnel each'];

/** Offers each load at its constant rate. Gives what each got once the first second was over. */
function play(layout: Layout, loads: Load[], ms: number) {
  const link = new VirtualLink();
  const shape = {
    kind: layout.startsWith('capsules') ? 'capsules' : 'datagrams',
    urgency: 3,
    incremental: true,
  } as const;
  const shared = layout === 'a tunnel each' ? undefined : link.add(shape);
  const flows = loads.map((load) => ({ ...load, tunnel: shared ?? link.add(shape), offered: 0 }));
  for (; link.time < ms; link.time++) {
    for (const [i, flow] of flows.entries()) {
      while (flow.offered * flow.size < link.time * flow.bytesPerMs)
        push(link, flow.tunnel, shared && i, i, flow.offered++, flow.size);
    }
    link.grant(BYTES_PER_MS - Math.max(0, link.room));
  }
  return loads.map((_, i) => {
    const own = link.sent.filter(({ bytes }) => bytes.readUInt32BE(4) === i);
    const late = own.filter(({ time }) => time >= 1000);
    return {
      serials: own.map(({ bytes }) => bytes.readUInt32BE(8)),
      bytesPerMs: late.reduce((sum, { bytes }) => sum + bytes.length, 0) / (ms - 1000),
      longestWait: Math.max(...late.map(({ bytes, time }) => time - bytes.readUInt32BE(12))),
    };
  });
}

/** The model: the link goes round the flows a byte at a time, passing over those that want no more. */
function maxMinShares(loads: Load[]) {
  const shares = loads.map(() => 0);
  for (let left = BYTES_PER_MS, before; left > 0 && left !== before;) {
    before = left;
    for (const [i, { bytesPerMs }] of loads.entries()) {
      if (left > 0 && shares[i]! < bytesPerMs) [shares[i], left] = [shares[i]! + 1, left - 1];
    }
  }
  return shares;
}

const load = (least: number, most: number) =>
  fc.record({ bytesPerMs: fc.integer({ min: least, max: most }), size: fc.integer({ min: 300, max: 1400 }) });

describe.each(LAYOUTS)('flows in %s', (layout) => {
  it('get their max-min fair shares, each in its own order', () => {
    const loads = fc.array(fc.oneof(load(20, 500), load(500, 4000)), { minLength: 2, maxLength: 6 });
    const property = fc.property(loads, (loads) => {
      const shares = maxMinShares(loads);
      for (const [i, { bytesPerMs, serials }] of play(layout, loads, 2500).entries()) {
        expect(Math.abs(bytesPerMs - shares[i]!)).toBeLessThan(3 + 0.05 * shares[i]!);
        expect(serials.every((serial, n) => n === 0 || serial > serials[n - 1]!)).toBe(true);
      }
    });
    fc.assert(property, { seed: SEED, numRuns: 12 });
  });

  it('go first if they are sparse, and lose nothing, beside any number of downloads', () => {
    const property = fc.property(fc.array(load(3000, 4000), { minLength: 1, maxLength: 8 }), (downloads) => {
      const [call] = play(layout, [{ bytesPerMs: 20, size: 200 }, ...downloads], 2000);
      expect(call!.longestWait).toBe(0);
      expect(call!.serials).toEqual(Array.from({ length: 200 }, (_, n) => n));
    });
    fc.assert(property, { seed: SEED, numRuns: 6 });
  });
});

describe.each(['one IP tunnel', 'a tunnel each'])("the path's queue, with %s", (layout) => {
  /** Sends packets of these sizes in turn on an empty link. Gives which could still go while the path queues. */
  function notYielding(sizes: number[], pauseMs = 0) {
    const link = new VirtualLink();
    const shared = layout === 'one IP tunnel' ? link.add({ kind: 'datagrams', urgency: 3 }) : undefined;
    const tunnels = sizes.map(() => shared ?? link.add({ kind: 'datagrams', urgency: 3 }));
    const round = () => sizes.forEach((size, i) => push(link, tunnels[i]!, shared && i, i, 0, size));
    link.grant(1e9);
    for (; link.time < 200; link.time++) round();
    link.time += pauseMs;
    link.calm = false;
    link.sent.length = 0;
    round();
    return link.sent.map(({ bytes }) => bytes.length);
  }

  it('is kept short by a download that runs beside a sparse flow', () => {
    expect(notYielding([1400, 200])).toEqual([200]);
  });

  it('is left to one download, to equal downloads, and to one whose call ended a second ago', () => {
    expect(notYielding([1400])).toEqual([1400]);
    expect(notYielding([1400, 1400, 1400])).toEqual([1400, 1400, 1400]);
    expect(notYielding([1400, 200], 1001)).toEqual([1400, 200]);
  });
});

it.each([true, false])(
  'a flood of distinct flows takes bounded memory and half of the link (calm: %s)',
  (calm) => {
    const link = new VirtualLink();
    const [flood, other] = [0, 1].map(() => link.add({ kind: 'datagrams', urgency: 3 })) as [Flow, Flow];
    for (let key = 0; link.time < 2000; link.time++) {
      // Credit for yielding traffic comes and goes, as acknowledgements do.
      link.calm = calm || link.time % 2 === 0;
      for (let n = 0; n < 20; n++) push(link, flood, key++, 0, 0, 500);
      for (let n = 0; n < 4; n++) push(link, other, undefined, 1, 0, 1000);
      link.grant(BYTES_PER_MS - Math.max(0, link.room));
      expect(link.scheduler.queuedBytes).toBeLessThanOrEqual(2 * MAX_QUEUE_BYTES);
      expect((flood.queue as PacketQueue).flowCount).toBeLessThanOrEqual(MAX_IDLE_FLOWS + 128);
    }
    expect(flood.delivered / other.delivered).toBeCloseTo(1, 1);
  },
);

it.each([
  ['192.0.2.1', '192.0.2.2'],
  ['2001:db8::1', '2001:db8::2'],
])('CoDel marks an inner ECT packet from %s, with no ECN extension, and drops none', (from, to) => {
  const link = new VirtualLink();
  const { queue } = link.add({ kind: 'datagrams', urgency: 3 });
  const tos = (46 << 2) | ECT_0;
  for (; link.time < 2000; link.time++) {
    const packet = ip(from, to, 17, udp(1, 2, 'x'.repeat(950)), { tos });
    (queue as PacketQueue).push(0, packet, 0, packet.length, tos, 1, 1);
    link.grant(0.98 * packet.length);
  }
  link.grant(1e9);
  const packets = link.sent.map(({ bytes }) => read(bytes));
  expect(packets.filter(({ valid }) => valid)).toHaveLength(2000);
  expect(new Set(packets.map((packet) => packet.tos))).toEqual(new Set([tos, tos | CE]));
});

it('a flow is its addresses, protocol and ports; fragments and unknown protocols go by the rest', () => {
  const hash = (bytes: Buffer) => {
    const packet = new IpPacket();
    expect(packet.parse(bytes, 0, bytes.length)).toBe(true);
    return flowHash(packet, SEED);
  };
  const [a, b, c, d] = ['192.0.2.1', '192.0.2.2', '2001:db8::1', '2001:db8::2'];
  const fragment6 = (offset: number, data: Buffer) =>
    ip(c, d, 17, data, { next: 44, extra: fragmentHeader(17, offset, true) });
  const flows = [
    [ip(a, b, 17, udp(1, 2, 'one')), ip(a, b, 17, udp(1, 2, 'two'), { tos: CE })],
    [ip(a, b, 17, udp(1, 3))],
    [ip(b, a, 17, udp(1, 2))],
    [ip(a, b, 253, 'one thing'), ip(a, b, 253, 'another')],
    [ip(a, b, 254, 'one thing')],
    [ip(a, b, 17, udp(1, 2), { flags: 0x2000 }), ip(a, b, 17, 'the rest', { flags: 1 })],
    [ip(c, d, 17, udp(1, 2))],
    [fragment6(0, udp(1, 2)), fragment6(1, Buffer.from('the rest'))],
  ].map((packets) => [...new Set(packets.map(hash))]);
  expect(flows.map(({ length }) => length)).toEqual(flows.map(() => 1));
  expect(new Set(flows.flat()).size).toBe(flows.length);
});
