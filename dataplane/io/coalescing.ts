/**
 * Waking a thread costs more than forwarding a packet. So sockets that carry only busy tunnels are read
 * lazily, once a millisecond, and one wake-up serves many packets. A socket that carries a quiet, urgent
 * or back-and-forth tunnel is read at once.
 */
import { now } from './clock.js';
import { engine, flushSoon } from './engine.js';

const WINDOW_MS = 100;
/**
 * Ending a window costs as much as dozens of packets. So once this many in a row have found only busy tunnels,
 * and no fall in their load, five are taken as one. That must stay below the scheduler's `FLOWING_MS`, since
 * the scheduler hears of a tunnel on a shortcut only once in each.
 */
const [STEADY_WINDOWS, JOINED_WINDOWS] = [3, 5];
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
let steady = 0;
let lastLoad = 0;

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

function startWindow(): void {
  const windows = steady >= STEADY_WINDOWS ? JOINED_WINDOWS : 1;
  window = setTimeout(endWindow, windows * WINDOW_MS, windows).unref();
}

/** Has the tunnels judged within one window from now. */
function unsettle(): void {
  if (steady >= STEADY_WINDOWS) {
    clearTimeout(window);
    window = undefined;
    for (const pace of active) pace.scale(0);
  }
  steady = 0;
  if (!window) startWindow();
}

function endWindow(windows: number): void {
  const paces = active;
  if (windows > 1) for (const pace of paces) pace.scale(1 / windows);
  const load = paces.reduce((sum, pace) => sum + pace.packets, 0);
  const worthwhile = load >= WORTHWHILE_PACKETS;
  const anyQuiet = paces.some((pace) => pace.packets > 0 && !pace.isBusy());
  // A tunnel that has only just begun or ended looks quiet for one window, and is forgiven that.
  if (paces.some((pace) => pace.packets > 0 && !pace.isBusy() && pace.wasQuiet)) quietAt = now();
  active = paces.filter((pace) => pace.endWindow(worthwhile));
  setSharedLazy(worthwhile && !anyQuiet && now() - quietAt > QUIET_MS);
  steady = sharedLazy && load > 0.8 * lastLoad ? steady + 1 : 0;
  lastLoad = load;
  window = undefined;
  if (active.length > 0) startWindow();
  flushSoon();
}

/** Watches the packets of one tunnel. */
export class Pace {
  packets = 0;
  /** Whether the last window with any packet was a quiet one. */
  wasQuiet = false;
  /** Whether it was busy in the last window, with enough traffic in all to read it once a tick. */
  lazy = false;
  private urgent = false;
  private turns = 0;
  private unseenOutward = 0;
  private unseenInward = 0;
  private lastOutward = false;
  private listed = false;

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
    unsettle();
    this.listed = true;
    active.push(this);
    setSharedLazy(false);
  }

  setUrgent(urgent: boolean): void {
    this.urgent = urgent;
    if (urgent && this.lazy) unsettle();
  }

  /** Packets that came in several batches, in an unknown order with those of the other direction. */
  noteBatches(outward: boolean, count: number, batches: number): void {
    this.note(outward, count);
    if (outward) this.unseenOutward += batches - 1;
    else this.unseenInward += batches - 1;
  }

  isBusy(): boolean {
    return !this.urgent && this.packets >= BUSY_PACKETS && !this.waitsForAnswers();
  }

  /** Where packets answer those before them, waiting would slow the exchange. */
  private waitsForAnswers(): boolean {
    const { packets } = this;
    const turns = this.turns + 2 * Math.min(this.unseenOutward, this.unseenInward);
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
    this.scale(0);
    return this.listed;
  }

  /** Multiplies the counts of this window. */
  scale(factor: number): void {
    this.packets = Math.floor(this.packets * factor);
    this.turns = Math.floor(this.turns * factor);
    this.unseenOutward = Math.floor(this.unseenOutward * factor);
    this.unseenInward = Math.floor(this.unseenInward * factor);
  }

  /** The socket's id may now go to another. */
  close(): void {
    this.source = undefined;
    this.packets = 0;
  }
}
