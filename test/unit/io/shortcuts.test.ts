import { beforeEach, expect, test, vi } from 'vitest';
import {
  Command,
  Event,
  MAX_SHORTCUTS,
  OUTBOX_START,
  SHORTCUT_WIDTH,
  arena,
  commands,
  events,
  shortcuts,
} from '../../../dataplane/io/batch.js';
import { beginTurn, endShortcuts, endTurn, learn, offerShortcut } from '../../../dataplane/io/shortcuts.js';

const [SOCKET, CONNECTION, TOS] = [5, 9, 2];
const owner = { onShortcut: vi.fn() };

interface Answered {
  event: number[];
  answers: number[][];
  offered?: boolean;
}

/** Three packets of 100 bytes, which go out after the head at the start of the outbox. */
const toQuic = (socket = SOCKET): Answered => ({
  event: [Event.Run, socket, (100 << 8) | TOS, 0, 300],
  answers: [[Command.Datagram, CONNECTION, OUTBOX_START, (3 << 8) | 2, 0, 300]],
});
/** A datagram with a head of three bytes. */
const fromQuic: Answered = {
  event: [Event.Datagram, CONNECTION, 0, 300, 400],
  answers: [[Command.Send, SOCKET, TOS, 0, 303, 400]],
};

function turn(...batch: Answered[]) {
  beginTurn();
  for (const { event, answers, offered = true } of batch) {
    events.set(event);
    commands.set(answers.flat());
    if (offered) offerShortcut(owner);
    learn(0, 0, answers.length);
  }
  endTurn();
}

function rows() {
  return Array.from({ length: shortcuts[0]! }, (_, index) => {
    const [direction, socket, connection, tos, head, length] = shortcuts.subarray(1 + index * SHORTCUT_WIDTH);
    return [direction, socket, connection, tos, arena.toString('latin1', head, head! + length!)];
  });
}

beforeEach(() => {
  endShortcuts();
  owner.onShortcut.mockReset();
  arena.write('up', OUTBOX_START);
  arena.write('dwn', 300);
  turn();
});

test('each direction is learned once, with a copy of its head', () => {
  turn(toQuic(), fromQuic, fromQuic);
  turn(toQuic());
  arena.fill(0, 0, OUTBOX_START + 2);
  expect(rows()).toEqual([
    [1, SOCKET, CONNECTION, TOS, 'up'],
    [0, SOCKET, CONNECTION, TOS, 'dwn'],
  ]);
});

const [whole] = toQuic().answers as [number[]];
test.each<[string, Answered]>([
  ['a packet without an offer', { ...toQuic(), offered: false }],
  ['a packet that was queued or dropped', { ...toQuic(), answers: [] }],
  ['a run whose end was held back', { ...toQuic(), answers: [whole.with(5, 200)] }],
  ['a run whose start was dropped', { ...toQuic(), answers: [whole.with(4, 100)] }],
  ['a run that went with something else', { ...toQuic(), answers: [whole, whole] }],
  ['a run in capsules', { ...toQuic(), answers: [whole.with(0, Command.StreamWrite)] }],
  ['a capsule', { ...fromQuic, event: fromQuic.event.with(0, Event.StreamData) }],
])('%s ends every shortcut, and the next turn learns none', (_, other) => {
  turn(fromQuic);
  turn(toQuic(6), other, toQuic(7));
  expect(rows()).toEqual([]);
  turn(fromQuic);
  expect(rows()).toEqual([]);
  turn(fromQuic);
  expect(rows()).toHaveLength(1);
});

test('an offer from outside a batch is not for the next event', () => {
  offerShortcut(owner);
  turn({ ...toQuic(), offered: false });
  expect(rows()).toEqual([]);
});

test.each([
  ['before the next batch is handled', beginTurn],
  ['before other code runs', endShortcuts],
])('what took a shortcut is counted once, %s', (_, next) => {
  turn(toQuic(), fromQuic);
  shortcuts.set([40, 4000, 7], 1 + SHORTCUT_WIDTH + 6);
  next();
  next();
  expect(owner.onShortcut.mock.calls).toEqual([[false, TOS, 40, 4000, 7]]);
});

test('tunnels beyond the size of the table get none', () => {
  turn(...Array.from({ length: MAX_SHORTCUTS + 1 }, (_, socket) => toQuic(socket)));
  expect(rows().map(([, socket]) => socket)).toEqual([...Array(MAX_SHORTCUTS).keys()]);
});
