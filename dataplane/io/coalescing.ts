/**
 * Waking a thread costs more than forwarding a packet. So sockets that carry only busy tunnels are read
 * lazily, once a millisecond, and one wake-up serves many packets. A socket that carries a quiet, urgent
 * or back-and-forth tunnel is read at once.
 */
import { now } from './clock.js';
import { engine, flushSoon } from './engine.js';

const WINDOW_MS = 100;
/** A tunnel is busy from 500 packets a second; a voice call stays well below that. */
const BUSY_PACKETS = 50;
/** Below 4,000 packets a second in all, a tick would find too little to be worth its delay. */
const WORTHWHILE_PACKETS = 400;
/** A transfer of 20,000 packets a second that hears from its far end is held back by a longer round trip. */
const [FAST_PACKETS, ANSWERED_TURNS] = [2000, 50];
/** Unless its path is this long already: a tick then adds a tenth at most, each way. */
const LONG_PATH_MS = 10;
/** How long one packet of a quiet tunnel keeps the shared sockets eager. */
const QUIET_MS = 2000;

/** Sockets that tunnels share, by source id: those of QUIC, and TUN queues. */
const shared = new Set<number>();
let sharedLazy = false;
let quietAt = -Infinity;
let active: Pace[] = [];
let window: NodeJS.Timeout | undefined;

export function share(source: number): void {
  shared.add(source);
  if (sharedLazy) engine().setLazy(source, true);
}

export function unshare(source: number): void {
  shared.delete(source);
}

function setSharedLazy(lazy: boolean): void {
  if (lazy === sharedLazy) return;
  sharedLazy = lazy;
  for (const source of shared) engine().setLazy(source, lazy);
}

function endWindow(): void {
  const paces = active;
  const worthwhile = paces.reduce((sum, pace) => sum + pace.packets, 0) >= WORTHWHILE_PACKETS;
  const anyQuiet = paces.some((pace) => pace.packets > 0 && !pace.isBusy());
  // A tunnel that has only just begun or ended looks quiet for one window, and is forgiven that.
  if (paces.some((pace) => pace.packets > 0 && !pace.isBusy() && pace.wasQuiet)) quietAt = now();
  active = paces.filter((pace) => pace.endWindow(worthwhile));
  setSharedLazy(worthwhile && !anyQuiet && now() - quietAt > QUIET_MS);
  window = active.length > 0 ? window?.refresh() : undefined;
  flushSoon();
}

/** Watches the packets of one tunnel. */
export class Pace {
  packets = 0;
  urgent = false;
  /** Whether the last window with any packet was a quiet one. */
  wasQuiet = false;
  private turns = 0;
  private lastOutward = false;
  private listed = false;
  private lazy = false;

  /** `source` is the id of a socket that only this tunnel uses. Left out, `path` counts as short. */
  constructor(
    private source?: number,
    private readonly path?: { readonly leastRoundTripMs: number },
  ) {}

  note(outward: boolean, count = 1): void {
    this.packets += count;
    if (outward !== this.lastOutward) this.turns++;
    this.lastOutward = outward;
    if (this.listed) return;
    this.listed = true;
    active.push(this);
    setSharedLazy(false);
    window ??= setTimeout(endWindow, WINDOW_MS).unref();
  }

  isBusy(): boolean {
    return !this.urgent && this.packets >= BUSY_PACKETS && !this.waitsForAnswers();
  }

  /** Where packets answer those before them, waiting would slow the exchange. */
  private waitsForAnswers(): boolean {
    const { packets, turns } = this;
    if (turns * 4 >= packets * 3) return true;
    const fast = packets >= FAST_PACKETS && turns >= ANSWERED_TURNS;
    return fast && (this.path?.leastRoundTripMs ?? 0) < LONG_PATH_MS;
  }

  /** Returns whether the next window must look at this tunnel even if it carries nothing. */
  endWindow(worthwhile: boolean): boolean {
    this.listed = this.isBusy();
    if (this.packets > 0) this.wasQuiet = !this.listed;
    const lazy = worthwhile && this.listed;
    if (lazy !== this.lazy && this.source !== undefined) engine().setLazy(this.source, lazy);
    this.lazy = lazy;
    this.packets = this.turns = 0;
    return this.listed;
  }

  /** The socket's id may now go to another. */
  close(): void {
    this.source = undefined;
    this.packets = 0;
  }
}
