/**
 * The packet path of one thread. The addon wakes the event loop; `poll` fills a table of events; each goes
 * to its socket or connection, which answers with commands; `flush` carries them out.
 */
import { counter, dropCounter, limitCounter } from '../telemetry/counters.js';
import { addon } from './addon.js';
import {
  COMMAND_WIDTH,
  Command,
  EVENT_WIDTH,
  Event,
  MAX_COMMANDS,
  OUTBOX_END,
  OUTBOX_START,
  arena,
  commands,
  events,
  links,
} from './batch.js';
import { batchTime, now, releaseClock } from './clock.js';

export interface EventHandler {
  onEvent(event: Event, a: number, start: number, end: number): void;
  /** `onEvent` threw. Whatever the handler serves may be in any state, and nothing else is. */
  onException(error: Error): void;
}

/** After this many answers to the addon's own news, timers and TCP get their turn. */
const MAX_ROUNDS = 16;

/** In the order of `Count` in native/src/batch.rs. */
const ADDON_COUNTERS = [
  dropCounter('to_target', 'too_large'),
  dropCounter('to_target', 'send_failed'),
  dropCounter('to_client', 'send_failed'),
  dropCounter('to_client', 'too_large'),
  dropCounter('to_client', 'worker_busy'),
  limitCounter('handshakes_retry'),
  limitCounter('handshakes'),
  limitCounter('handshake_timeout'),
  counter('masque_offload_fallbacks_total'),
  counter('masque_connection_errors_total', { cause: 'panic' }),
  limitCounter('stalled_stream_bytes'),
];

// Nothing adds to it. It stays declared so that queries which name it still find a series.
counter('masque_shortcut_packets_total');

let started = false;
let holders = 0;
let commandCount = 0;
let outboxUsed = OUTBOX_START;
let flushComing = false;

/** Handlers by the id that the addon gave them. While there are any, the thread stays alive. */
export class Handlers<Handler extends EventHandler> {
  private readonly byId: (Handler | undefined)[] = [];

  get(id: number): Handler | undefined {
    return this.byId[id];
  }

  add(id: number, handler: Handler): void {
    while (this.byId.length < id) this.byId.push(undefined);
    this.byId[id] = handler;
    if (holders++ === 0) addon.keepAlive(true);
  }

  remove(id: number): void {
    this.byId[id] = undefined;
    if (--holders === 0) addon.keepAlive(false);
  }
}

export const sources = new Handlers();
export const connections = new Handlers();

/** The addon, with this thread's engine running. */
export function engine(): typeof addon {
  if (!started) addon.start({ arena, events, commands, links, time: batchTime }, now(), onReady);
  started = true;
  return addon;
}

function onReady(): void {
  try {
    turn(addon.poll(true));
  } finally {
    releaseClock();
    addon.schedule();
  }
}

/** Handles a batch of `count` events, and then those that our answers bring about. */
function turn(count: number): void {
  flushComing = true;
  try {
    for (let round = 1; ; round++) {
      dispatch(count);
      if (!flush() || round === MAX_ROUNDS) break;
      count = addon.poll(false);
    }
  } finally {
    releaseClock();
    flushComing = false;
  }
}

function dispatch(count: number): void {
  for (let at = 0; at < count * EVENT_WIDTH; at += EVENT_WIDTH) {
    const event: Event = events[at]!;
    const id = events[at + 1]!;
    const a = events[at + 2]!;
    let handler = (event <= Event.SocketError ? sources : connections).get(id);
    try {
      if (event === Event.Count) {
        ADDON_COUNTERS[id]!.add(a);
      } else if (event === Event.Connected && !handler) {
        handler = sources.get(a); // A new connection is its listener's to take.
        handler?.onEvent(event, id, 0, 0);
      } else {
        handler?.onEvent(event, a, events[at + 3]!, events[at + 4]!);
      }
    } catch (error) {
      handler?.onException(error instanceof Error ? error : new Error(String(error)));
    }
  }
}

function flush(): boolean {
  const count = commandCount;
  commandCount = 0;
  outboxUsed = OUTBOX_START;
  return addon.flush(count);
}

function flushNow(): void {
  flushComing = false;
  try {
    if (flush()) turn(addon.poll(false));
  } finally {
    releaseClock();
    addon.schedule();
  }
}

/** Outside a batch, what one callback asks for is flushed together when it returns. */
export function flushSoon(): void {
  if (flushComing) return;
  flushComing = true;
  queueMicrotask(flushNow);
}

/** Makes room for one command and `length` bytes of copies. Returns where the first copy will go. */
export function reserve(length: number): number {
  if (commandCount === MAX_COMMANDS || outboxUsed + length > OUTBOX_END) flush();
  return outboxUsed;
}

/** Keeps what has been written to the outbox up to `end`. */
export function commit(end: number): void {
  outboxUsed = end;
}

/** A command without bytes. */
export function signal(kind: Command, id: number, a = 0, b = 0): void {
  submit(kind, id, a, b, arena, 0, 0);
}

/** A received packet is sent from where it lies; any other bytes are copied. */
export function submit(
  kind: Command,
  id: number,
  a: number,
  b: number,
  bytes: Buffer,
  start: number,
  end: number,
): void {
  if (bytes === arena) {
    reserve(0);
  } else {
    const copy = reserve(end - start);
    outboxUsed += bytes.copy(arena, copy, start, end);
    start = copy;
    end = outboxUsed;
  }
  const at = commandCount++ * COMMAND_WIDTH;
  commands[at] = kind;
  commands[at + 1] = id;
  commands[at + 2] = a;
  commands[at + 3] = b;
  commands[at + 4] = start;
  commands[at + 5] = end;
  flushSoon();
}
