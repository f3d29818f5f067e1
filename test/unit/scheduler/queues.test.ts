import { describe, expect, it } from 'vitest';
import { Bandwidth, TO_CLIENT, TO_TARGET } from '../../../dataplane/scheduler/bandwidth.js';
import { type ByteQueue, HIGH_WATER_BYTES } from '../../../dataplane/scheduler/byte-queue.js';
import { MAX_DELAY_MS, MAX_QUEUE_BYTES } from '../../../dataplane/scheduler/packet-queue.js';
import { MAX_CONNECTION_BYTES } from '../../../dataplane/scheduler/scheduler.js';
import { dropCounter } from '../../../dataplane/telemetry/counters.js';
import { CE, ECT_0, NOT_ECT } from '../../../dataplane/wire/packet.js';
import { VirtualLink } from './virtual-link.js';

/** A packet of this size takes 1024 bytes of a queue. */
const SIZE = 1005;

describe('a packet queue', () => {
  it('holds its limit in bytes, and past it drops the oldest', () => {
    const full = dropCounter('to_client', 'queue_full');
    for (const extra of [0, 1]) {
      const link = new VirtualLink();
      const flow = link.add({ kind: 'datagrams', urgency: 3 });
      const before = full.value;
      for (let i = 0; i < MAX_QUEUE_BYTES / 1024 + extra; i++) flow.offer(SIZE);
      link.grant(1e9);
      expect([link.sent.length, full.value - before]).toEqual([MAX_QUEUE_BYTES / 1024, extra]);
      expect(link.sent[0]!.bytes[0]).toBe((extra * SIZE) % 251);
    }
  });

  it("bounds a connection's queues together, and still has room for a call", () => {
    const link = new VirtualLink();
    for (let i = 0; i < 12; i++) {
      const download = link.add({ kind: 'datagrams', urgency: 7 });
      for (let n = 0; n < 512; n++) download.offer(SIZE);
      if (i === 7) expect(link.scheduler.queuedBytes).toBe(MAX_CONNECTION_BYTES);
    }
    expect(link.scheduler.queuedBytes).toBe(MAX_CONNECTION_BYTES + 4 * 8192);
    const call = link.add({ kind: 'datagrams', urgency: 0 });
    for (let n = 0; n < 5; n++) call.offer(SIZE);
    link.grant(1e9);
    expect(call.delivered).toBe(call.offered);
  });

  it.each([
    [MAX_DELAY_MS, 1],
    [MAX_DELAY_MS + 1, 0],
  ])('after %i ms sends %i of one packet', (delay, count) => {
    const link = new VirtualLink();
    link.add({ kind: 'datagrams', urgency: 3 }).offer(SIZE);
    link.time = delay;
    link.grant(1e9);
    expect(link.sent).toHaveLength(count);
  });

  it.each([0, 1, 3 * SIZE, 3 * SIZE + 1, 100 * SIZE])(
    'treats a run as it does its packets one by one, with room for %i bytes',
    (room) => {
      const [asRun, singly] = [[8], Array(8).fill(1)].map((counts) => {
        const link = new VirtualLink();
        const flow = link.add({ kind: 'datagrams', urgency: 3 });
        link.room = room;
        for (const count of counts) flow.offer(count * SIZE, ECT_0, count);
        const atOnce = link.sent.length;
        link.grant(1e9);
        return { atOnce, sent: link.sent.map(({ bytes, tos }) => ({ bytes, tos })) };
      });
      expect(asRun).toEqual(singly);
      expect([asRun!.atOnce, asRun!.sent.length]).toEqual([Math.min(8, Math.ceil(room / SIZE)), 8]);
    },
  );

  /** Three seconds of a sender that is 2% faster than the link. */
  function overload(ecn: boolean, tos: number) {
    const link = new VirtualLink();
    const flow = link.add({ kind: 'datagrams', urgency: 3, ecn });
    for (; link.time < 3000; link.time++) {
      flow.offer(1000, tos);
      link.grant(980);
    }
    const backlog = link.scheduler.queuedBytes / 1019;
    link.grant(1e9);
    return {
      backlog,
      dropped: 3000 - link.sent.length,
      marked: link.sent.filter((sent) => (sent.tos & CE) === CE),
    };
  }

  it('drops to keep a standing queue short', () => {
    const { backlog, dropped, marked } = overload(true, NOT_ECT);
    expect(backlog).toBeLessThan(20);
    expect(dropped).toBeGreaterThan(40);
    expect(marked).toEqual([]);
  });

  it('marks CE instead where ECN is negotiated and the packet is ECT, keeping its DSCP', () => {
    const { dropped, marked } = overload(true, (46 << 2) | ECT_0);
    expect(dropped).toBe(0);
    expect(marked.length).toBeGreaterThan(40);
    expect(marked[0]!.tos >> 2).toBe(46);
  });

  it('drops an ECT packet where no mark would reach the client', () => {
    expect(overload(false, ECT_0)).toMatchObject({ marked: [], dropped: overload(true, NOT_ECT).dropped });
  });
});

describe('a byte queue', () => {
  it('holds back its writer past the high-water mark, and ends only when it is empty', () => {
    const link = new VirtualLink();
    const flow = link.add({ kind: 'bytes', urgency: 3 });
    expect([flow.offer(HIGH_WATER_BYTES), flow.offer(1)]).toEqual([true, false]);
    let ended = false;
    (flow.queue as ByteQueue).whenEmpty(() => (ended = true));
    link.grant(2000);
    expect([flow.drains, ended]).toEqual([1, false]);
    link.grant(HIGH_WATER_BYTES);
    expect([flow.delivered, ended]).toEqual([HIGH_WATER_BYTES + 1, true]);
  });
});

describe("an identity's bandwidth", () => {
  it('is shared by all who hold its memory, each way apart', () => {
    let time = 5_000_000;
    const memory = Bandwidth.allocate(8_000_000);
    const workers = [new Bandwidth(memory, () => time), new Bandwidth(memory, () => time)];
    let passed = 0;
    for (let ms = 0; ms < 2000; ms++, time++) {
      for (const worker of [...workers, ...workers]) passed += Number(worker.take(TO_CLIENT, 1000));
    }
    // Two seconds at a thousand packets a second, and the burst of a tenth of a second.
    expect(passed).toBe(2099);
    expect(workers[0]!.charge(TO_TARGET, 100_000)).toBe(0);
    expect(workers[1]!.charge(TO_TARGET, 50_000)).toBe(50);
  });
});
