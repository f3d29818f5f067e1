import { describe, expect, it } from 'vitest';
import { type Account, budgetFor, MemoryBudget } from '../../../dataplane/memory/budget.js';
import { MemoryLedger } from '../../../dataplane/memory/ledger.js';
import { QuicWindows } from '../../../dataplane/memory/quic-windows.js';
import { Window } from '../../../dataplane/memory/window.js';
import { MAX_QUEUE_BYTES, PacketQueue } from '../../../dataplane/scheduler/packet-queue.js';
import { Scheduler } from '../../../dataplane/scheduler/scheduler.js';

const MIB = 1 << 20;
const LIMIT = 512 * MIB;
const CAPACITY = budgetFor(LIMIT, 2);
const KIND = { least: MIB / 16, ample: MIB, most: 2 * MIB };

function pod(limit = LIMIT) {
  const ledger = MemoryLedger.create(2);
  const [first, second] = [0, 1].map((n) => new MemoryBudget(new MemoryLedger(ledger.memory), n, limit));
  return { ledger, first: first!, second: second! };
}

function takeAllRoom(account: Account): Window[] {
  const windows = Array.from({ length: 200 }, () => new Window(account, KIND));
  for (const window of windows) window.request(KIND.most);
  return windows;
}

/** Fills the window once in each round trip, and gives its sizes in KiB. */
function fill(window: Window, roundTrips: number): number[] {
  return Array.from({ length: roundTrips }, () => (window.use(window.size), window.size / 1024));
}

describe('the memory budget', () => {
  it('is 220 MiB of 512Mi with two workers, and never nothing', () => {
    expect(Math.floor(CAPACITY / MIB)).toBe(220);
    expect(budgetFor(128 * MIB, 8)).toBe(16 * MIB);
  });

  it("lets one identity's windows take a quarter over all workers, and leaves the next its own", () => {
    const { ledger, first, second } = pod();
    takeAllRoom(first.accountOf('mallory'));
    takeAllRoom(second.accountOf('mallory'));
    expect(ledger.total / CAPACITY).toBeCloseTo(1 / 4);
    expect(fill(new Window(second.accountOf('alice'), KIND), 6)).toEqual([128, 256, 512, 1024, 2048, 2048]);
  });

  it('keeps a quarter from the windows of any number of identities', () => {
    const { ledger, first } = pod();
    for (let n = 0; n < 100; n++) takeAllRoom(first.accountOf(`user-${n}`));
    expect(ledger.total / CAPACITY).toBeCloseTo(3 / 4);
  });

  it('is exhausted for an identity at seven eighths, and for a small one only past an overdraft', () => {
    const { first, second } = pod();
    const [mallory, alice] = [first.accountOf('mallory'), second.accountOf('alice')];
    mallory.charge(CAPACITY * 0.87, false);
    expect(mallory.exhausted).toBe(false);
    mallory.charge(CAPACITY * 0.2, false);
    expect([mallory.exhausted, alice.exhausted]).toEqual([true, false]);
    mallory.charge(CAPACITY * 0.1, false);
    expect(alice.exhausted).toBe(true);
  });

  it('gives nothing while the process is near its limit, counting socket buffers', () => {
    const { first } = pod();
    first.accountOf('bob').charge(10 * MIB, true);
    first.sweep(420 * MIB);
    expect(first.accountOf('alice').room).toBeGreaterThan(0);
    first.sweep(430 * MIB);
    expect(first.accountOf('alice').room).toBe(0);
  });

  it('has back what was closed, and what a dead worker held', () => {
    const { ledger, first, second } = pod();
    const windows = takeAllRoom(first.accountOf('alice'));
    takeAllRoom(second.accountOf('bob'));
    for (const window of windows) window.close();
    windows[0]!.use(MIB);
    ledger.reset(1);
    expect([ledger.total, first.reviewed.size]).toEqual([0, 0]);
  });
});

describe('a window', () => {
  it('starts wide only while memory is ample', () => {
    const { first } = pod();
    const open = () => {
      const window = new Window(first.accountOf('alice'), KIND);
      window.open();
      return window.size;
    };
    expect(open()).toBe(KIND.ample);
    takeAllRoom(first.accountOf('bob'));
    expect(open()).toBe(KIND.least);
  });

  it('does not grow for a trickle', () => {
    const { first } = pod();
    const window = new Window(first.accountOf('alice'), KIND);
    for (let second = 0; second < 100; second++) {
      window.use(KIND.least / 4);
      first.sweep(0);
    }
    expect([window.size, first.reviewed.size]).toEqual([KIND.least, 0]);
  });

  it('gives way to a busy one when it is idle and its identity runs short', () => {
    const { first } = pod();
    const [idle, ...others] = takeAllRoom(first.accountOf('alice'));
    const busy = others.at(-1)!;
    expect([idle!.size, fill(busy, 8).at(-1)]).toEqual([KIND.most, 64]);
    first.sweep(0);
    expect([idle!.size, fill(busy, 12).at(-1)]).toEqual([KIND.least, 2048]);
  });
});

describe("a QUIC connection's windows", () => {
  function connection(limit?: number) {
    const { ledger, first } = pod(limit);
    const quic = {
      receive: 0,
      send: 0,
      unacknowledgedBytes: 0,
      setWindows: (receive: number, send: number) => void Object.assign(quic, { receive, send }),
    };
    return { ledger, budget: first, quic, windows: new QuicWindows(first.accountOf('alice'), quic) };
  }

  it('grow to 64 MiB and 16 MiB with use', () => {
    const { quic, windows } = connection(2 * LIMIT);
    for (let roundTrip = 0; roundTrip < 5; roundTrip++) {
      windows.onReceived(quic.receive, 16);
      windows.onSent(quic.send);
    }
    expect([quic.receive, quic.send]).toEqual([64 * MIB, 16 * MIB]);
  });

  it.each([
    [13, 512],
    [15, 1024],
  ])('stay open for other streams beside %i that are paused, in a pod of %i MiB', (paused, limit) => {
    const { quic, windows } = connection(limit * MIB);
    for (let stream = 0; stream < paused; stream++) windows.setPaused(4 * stream, true);
    expect(quic.receive).toBeGreaterThan(paused * 4 * MIB);
  });

  it('are charged after shrinking until the credit is used and the data acknowledged', () => {
    const { ledger, budget, quic, windows } = connection();
    quic.unacknowledgedBytes = MIB;
    budget.sweep(LIMIT);
    expect([quic.receive, quic.send, ledger.total]).toEqual([MIB / 4, MIB / 4, 3 * MIB]);
    windows.onReceived(2 * MIB, 1);
    quic.unacknowledgedBytes = 0;
    budget.sweep(LIMIT);
    expect(ledger.total).toBe(0);
  });
});

it("a connection's packet queues hold what the budget allows", () => {
  const queued = (residentBytes: number) => {
    const { first } = pod();
    first.sweep(residentBytes);
    const scheduler = new Scheduler({ credit: () => 0 }, () => performance.now());
    scheduler.drawOn(first.accountOf('alice'));
    const queue = new PacketQueue(
      scheduler,
      { open: true, ecn: false, fitting: () => 1, emit() {} },
      undefined,
    );
    // With its record, each takes 1 KiB.
    for (let n = 0; n < 1000; n++) queue.push(0, Buffer.alloc(1005), 0, 1005, 0);
    return scheduler.queuedBytes;
  };
  expect([queued(0), queued(LIMIT)]).toEqual([MAX_QUEUE_BYTES, 32 * 1024]);
});
