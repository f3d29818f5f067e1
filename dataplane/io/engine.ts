/**
 * The packet path of one thread: a worker of the proxy, or the main thread of a client. The other classes of
 * this folder are its sockets, connections and devices.
 *
 * When the addon wakes the event loop, `poll` fills a table of events. Each goes to its handler, which answers
 * with commands. `flush` carries those out, and `schedule` arranges the next wake-up. Commands from any other
 * callback are flushed together when that callback returns.
 */
import { type Addon, type Command, CommandColumn, Count, Event, EventColumn } from '../native/boundary.js';
import { type Counter, counter, dropCounter, limitCounter } from '../telemetry/counters.js';
import { addon } from './addon.js';
import { BatchMemory, MAX_COMMANDS, OUTBOX_END, OUTBOX_START } from './batch.js';
import { batchTime, now, releaseClock } from './clock.js';

/** The events of a socket or a device. A listener also gets `Connected`, with the new connection's id as `a`. */
export type SourceEvent =
  Event.Packet | Event.Run | Event.SocketError | Event.HandshakeFailed | Event.Connected;
/** Every other event, so that a new one fails the type check until QuicConnection or the engine handles it. */
export type ConnectionEvent = Exclude<Event, SourceEvent | Event.Count> | Event.Connected;

export interface EventHandler<Kind extends Event> {
  /** The event's bytes lie in the arena from `start` to `end`, until the call returns. */
  onEvent(event: Kind, a: number, start: number, end: number): void;
  /** `onEvent` threw. The handler must give up what it serves, whose state is now unknown. */
  onException(error: Error): void;
}

/** A flush can make new events, such as more credit. After this many rounds, timers and TCP get their turn. */
const MAX_ROUNDS = 16;

/** How long other callbacks may keep packets from being read. */
const OVERDUE_MS = 5;

const ADDON_COUNTERS: Record<Count, Counter> = {
  [Count.SendTooLarge]: dropCounter('to_target', 'too_large'),
  [Count.SendFailed]: dropCounter('to_target', 'send_failed'),
  [Count.QuicSendFailed]: dropCounter('to_client', 'send_failed'),
  [Count.DatagramTooLarge]: dropCounter('to_client', 'too_large'),
  [Count.HandOffFull]: dropCounter('to_client', 'worker_busy'),
  [Count.Retry]: limitCounter('handshakes_retry'),
  [Count.HandshakeRefused]: limitCounter('handshakes'),
  [Count.HandshakeTimeout]: limitCounter('handshake_timeout'),
  [Count.OffloadFallback]: counter('masque_offload_fallbacks_total'),
  [Count.Panic]: counter('masque_connection_errors_total', { cause: 'panic' }),
  [Count.HeldBytes]: limitCounter('stalled_stream_bytes'),
  [Count.WaitingPackets]: limitCounter('waiting_packets'),
};

// Nothing adds to it. It stays declared so that queries which name it still find a series.
counter('masque_shortcut_packets_total');

/** Handlers by the id that the addon gave them. */
class Handlers<Kind extends Event> {
  private readonly byId: (EventHandler<Kind> | undefined)[] = [];

  constructor(private readonly onSizeChange: (change: number) => void) {}

  get(id: number): EventHandler<Kind> | undefined {
    return this.byId[id];
  }

  add(id: number, handler: EventHandler<Kind>): void {
    while (this.byId.length < id) this.byId.push(undefined);
    this.byId[id] = handler;
    this.onSizeChange(1);
  }

  remove(id: number): void {
    this.byId[id] = undefined;
    this.onSizeChange(-1);
  }
}

export class Engine extends BatchMemory {
  readonly sources = new Handlers<SourceEvent>((change) => this.countHandlers(change));
  readonly connections = new Handlers<ConnectionEvent>((change) => this.countHandlers(change));
  private handlerCount = 0;
  private commandCount = 0;
  private outboxUsed = OUTBOX_START;
  private flushComing = false;
  private readAt = 0;

  /** The addon refuses a second engine on one thread; see `threadEngine`. */
  constructor(readonly native: Addon) {
    super();
    const { arena, events, commands, links } = this;
    native.start({ arena, events, commands, links, time: batchTime }, now(), () => this.run(true));
  }

  /** Whether to join packets with GSO and GRO. */
  setOffload(on: boolean): void {
    this.native.setOffload(on);
  }

  /** Outside a batch, has the commands so far carried out when the current callback returns. */
  flushSoon(): void {
    if (this.flushComing) return;
    this.flushComing = true;
    queueMicrotask(() => this.run(false));
  }

  /**
   * The event loop serves every ready socket and message before it comes back to the engine, which can take long. So their
   * callbacks call this, which reads packets when the callback returns, if that is overdue.
   */
  keepUp(): void {
    const time = now();
    if (time - this.readAt < OVERDUE_MS) return;
    this.readAt = time;
    queueMicrotask(() => this.run(true));
  }

  /** Makes room for one command and `length` bytes of copies. Returns where the first copy will go. */
  reserve(length: number): number {
    if (this.commandCount === MAX_COMMANDS || this.outboxUsed + length > OUTBOX_END) this.flush();
    return this.outboxUsed;
  }

  /** Keeps what has been written to the outbox up to `end`. */
  commit(end: number): void {
    this.outboxUsed = end;
  }

  /** A command without bytes. */
  signal(kind: Command, id: number, a = 0, b = 0): void {
    this.submit(kind, id, a, b, this.arena, 0, 0);
  }

  /** A received packet is sent from where it lies; any other bytes are copied. */
  submit(kind: Command, id: number, a: number, b: number, bytes: Buffer, start: number, end: number): void {
    const { arena, commands } = this;
    if (bytes === arena) {
      this.reserve(0);
    } else {
      const copy = this.reserve(end - start);
      this.outboxUsed += bytes.copy(arena, copy, start, end);
      start = copy;
      end = this.outboxUsed;
    }
    const row = this.commandCount++ * CommandColumn.Width;
    commands[row + CommandColumn.Kind] = kind;
    commands[row + CommandColumn.Id] = id;
    commands[row + CommandColumn.A] = a;
    commands[row + CommandColumn.B] = b;
    commands[row + CommandColumn.Start] = start;
    commands[row + CommandColumn.End] = end;
    this.flushSoon();
  }

  /** While there is any handler, the thread stays alive. */
  private countHandlers(change: number): void {
    const wasAlive = this.handlerCount > 0;
    this.handlerCount += change;
    if (wasAlive !== this.handlerCount > 0) this.native.keepAlive(!wasAlive);
  }

  /** Handles what has arrived, if `read`. Then flushes, and handles the events that each flush makes. */
  private run(read: boolean): void {
    this.flushComing = true;
    try {
      if (read) this.dispatch(this.native.poll(true));
      for (let round = 1; this.flush() && round < MAX_ROUNDS; round++) this.dispatch(this.native.poll(false));
    } finally {
      this.flushComing = false;
      releaseClock();
      if (read) this.readAt = now();
      this.native.schedule();
    }
  }

  private dispatch(count: number): void {
    const { events } = this;
    for (let row = 0; row < count * EventColumn.Width; row += EventColumn.Width) {
      const event: Event = events[row + EventColumn.Kind]!;
      const id = events[row + EventColumn.Id]!;
      const a = events[row + EventColumn.A]!;
      const start = events[row + EventColumn.Start]!;
      const end = events[row + EventColumn.End]!;
      if (
        event === Event.Packet ||
        event === Event.Run ||
        event === Event.SocketError ||
        event === Event.HandshakeFailed
      ) {
        deliver(this.sources.get(id), event, a, start, end);
      } else if (event === Event.Count) {
        const counted: Count = id;
        ADDON_COUNTERS[counted].add(a);
      } else if (event === Event.Connected && !this.connections.get(id)) {
        // A connection that we did not dial has no handler until its listener accepts it.
        deliver(this.sources.get(a), event, id, 0, 0);
      } else {
        deliver(this.connections.get(id), event, a, start, end);
      }
    }
  }

  private flush(): boolean {
    const count = this.commandCount;
    this.commandCount = 0;
    this.outboxUsed = OUTBOX_START;
    return this.native.flush(count);
  }
}

function deliver<Kind extends Event>(
  handler: EventHandler<Kind> | undefined,
  event: Kind,
  a: number,
  start: number,
  end: number,
): void {
  try {
    handler?.onEvent(event, a, start, end);
  } catch (error) {
    handler?.onException(error instanceof Error ? error : new Error(String(error)));
  }
}

let ofThisThread: Engine | undefined;

/** The calling thread's engine, started on first use. */
export function threadEngine(): Engine {
  return (ofThisThread ??= new Engine(addon));
}

/** `Engine.keepUp`, if this thread has an engine. */
export function keepUpWithPackets(): void {
  ofThisThread?.keepUp();
}
