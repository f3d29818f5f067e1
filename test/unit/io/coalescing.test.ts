import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';

const lazy = new Set<number>();
vi.mock('../../../dataplane/io/clock.js', () => ({ now: () => Date.now() }));
vi.mock('../../../dataplane/io/engine.js', () => ({
  engine: () => ({ setLazy: (source: number, on: boolean) => (on ? lazy.add(source) : lazy.delete(source)) }),
  flushSoon() {},
}));

const [SHARED, OWN, OTHER] = [0, 1, 2];
let Pace: typeof import('../../../dataplane/io/coalescing.js').Pace;

beforeEach(async () => {
  vi.useFakeTimers();
  vi.resetModules();
  lazy.clear();
  const coalescing = await import('../../../dataplane/io/coalescing.js');
  coalescing.share(SHARED);
  Pace = coalescing.Pace;
});
afterEach(() => void vi.useRealTimers());

/** Packets of a tenth of a second, of which every `answerEvery`th comes from the far end. */
function carry(pace: InstanceType<typeof Pace>, packets: number, answerEvery = Infinity) {
  for (let packet = 1; packet <= packets; packet++) pace.note(packet % answerEvery !== 0);
}

function lazyAfterWindow() {
  vi.advanceTimersByTime(100);
  return [...lazy].sort();
}

test.each([
  ['a one-way stream', 3200, Infinity],
  ['a fast stream with rare feedback', 3200, 500],
  ['a download of 50 Mbit/s', 500, 4],
])('%s is read lazily, until it stops', (_, packets, answerEvery) => {
  carry(new Pace(OWN), packets, answerEvery);
  expect(lazyAfterWindow()).toEqual([SHARED, OWN]);
  expect(lazyAfterWindow()).toEqual([]);
});

test.each([
  ['too little to join', 300, Infinity],
  ['an exchange of single packets', 1000, 2],
  ['a fast transfer that is acknowledged', 15_000, 100],
])('%s is read at once', (_, packets, answerEvery) => {
  carry(new Pace(OWN), packets, answerEvery);
  expect(lazyAfterWindow()).toEqual([]);
});

test.each([
  [9, []],
  [10, [SHARED, OWN]],
])('on a path of %i ms, a fast transfer that is acknowledged leaves %j lazy', (leastRoundTripMs, sources) => {
  carry(new Pace(OWN, { leastRoundTripMs }), 15_000, 100);
  expect(lazyAfterWindow()).toEqual(sources);
});

test('an exchange of single packets is read at once on a long path too', () => {
  carry(new Pace(OWN, { leastRoundTripMs: 100 }), 4000, 2);
  expect(lazyAfterWindow()).toEqual([]);
});

test('an urgent tunnel is read at once, however busy', () => {
  const pace = new Pace(OWN);
  pace.setUrgent(true);
  carry(pace, 3200);
  expect(lazyAfterWindow()).toEqual([]);
});

test("a call's first packet wakes the shared sockets, which stay so through its pauses", () => {
  const [stream, call] = [new Pace(OWN), new Pace(OTHER)];
  const window = (callPackets: number) => {
    carry(stream, 3200);
    carry(call, callPackets);
    return lazyAfterWindow();
  };
  expect(window(0)).toEqual([SHARED, OWN]);
  carry(call, 1);
  expect([...lazy]).toEqual([OWN]);
  expect([window(4), window(5)]).toEqual([[OWN], [OWN]]);
  for (let tenth = 0; tenth < 20; tenth++) expect(window(0)).toEqual([OWN]);
  expect(window(0)).toEqual([SHARED, OWN]);
});

test("a closed tunnel leaves its socket's id alone", () => {
  const [closed, stream] = [new Pace(OWN), new Pace(OTHER)];
  carry(closed, 3200);
  carry(stream, 3200);
  closed.close();
  expect(lazyAfterWindow()).toEqual([SHARED, OTHER]);
});

test.each([
  ['a one-way stream', 0, [SHARED, OWN]],
  ['a stream with rare feedback', 10, [SHARED, OWN]],
  ['a fast transfer that is acknowledged', 100, []],
])('%s is judged the same when it took shortcuts', (_, answers, sources) => {
  const pace = new Pace(OWN);
  pace.noteBatches(true, 3200, 100);
  if (answers) pace.noteBatches(false, answers, answers);
  expect(lazyAfterWindow()).toEqual(sources);
});

describe('under a steady load', () => {
  let stream: InstanceType<typeof Pace>;
  const windows = (count: number, packets: number) =>
    Array.from({ length: count }, () => {
      carry(stream, packets);
      return lazyAfterWindow();
    });

  beforeEach(() => {
    stream = new Pace(OWN);
    windows(4, 3200);
  });

  test('the tunnels are judged twice a second, and stay lazy', () => {
    const judged = vi.spyOn(stream, 'endWindow');
    expect(windows(20, 3200)).toEqual(Array(20).fill([SHARED, OWN]));
    expect(judged).toHaveBeenCalledTimes(4);
  });

  test('a tunnel that slows down is read at once within half a second', () => {
    expect(windows(5, 100).at(-1)).toEqual([]);
  });

  test('a tunnel that stops just after the start of a long window is read at once soon after its end', () => {
    carry(stream, 3200);
    expect(windows(6, 0).at(-1)).toEqual([]);
  });

  test('a tunnel that becomes urgent is read at once within a tenth', () => {
    stream.setUrgent(true);
    expect(windows(1, 3200)).toEqual([[]]);
  });

  test('a new tunnel is judged after a tenth, by the packets of that tenth', () => {
    windows(3, 3200);
    carry(new Pace(OTHER), 100);
    expect([...lazy]).toEqual([OWN]);
    expect(windows(1, 400)).toEqual([[SHARED, OWN, OTHER]]);
    expect(windows(1, 300)).toEqual([[]]);
  });
});
