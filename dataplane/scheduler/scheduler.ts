/**
 * Chooses what one connection sends next, on any HTTP version. It has no socket, and only the clock that
 * it is given. docs/priorities.md states the rules.
 */
import type { Account } from '../memory/budget.js';
import { Window, type WindowKind } from '../memory/window.js';
import { URGENCIES } from './priority.js';
import { QUANTUM, Ring, Seat } from './ring.js';

export interface Link {
  /**
   * The bytes that the link takes now; one write may go past them. With `yielding`, the bytes for less
   * urgent traffic while more urgent traffic flows: none while the path's queue grows. After an answer of
   * none, the link's owner calls `run` when there is more.
   */
  credit(yielding: boolean): number;
}

export interface Shares {
  readonly floorPercent: number;
  readonly datagramPercent: number;
}

/** Traffic counts as flowing for this long after its last packet. */
const FLOWING_MS = 1000;
/** What a stream may send in one turn when others wait. */
export const STREAM_TURN = 4 * QUANTUM;

/** For all the packet queues of a connection together. */
export const MAX_CONNECTION_BYTES = 4 * 1024 * 1024;
const PACKET_QUEUES: WindowKind = { least: 32 * 1024, most: MAX_CONNECTION_BYTES };

/** A queue, as the scheduler sees it. */
export abstract class Source {
  urgency = 0;
  incremental = false;
  /** Whether the scheduler has it among those that wait. */
  listed = false;
  readonly seat: Seat<Source> = new Seat(this);
  readonly floorSeat: Seat<Source> = new Seat(this);

  /** `streamId` is undefined for QUIC datagrams. */
  constructor(readonly streamId: number | undefined) {}

  /** Whether it has something that it could send. */
  abstract get ready(): boolean;

  /** Sends one packet, or at most `limit` bytes of a stream. Returns the bytes sent. */
  abstract sendNext(time: number, limit: number): number;
}

/** The waiting sources of one urgency. */
class Level {
  size = 0;
  readonly datagrams = new Ring<Source>();
  /** The incremental streams, and the first of the sequence. */
  readonly streams = new Ring<Source>();
  /** The non-incremental streams, in stream order. */
  readonly sequence: Source[] = [];
  /** Above zero, datagrams have had more than their share. */
  balance = 0;

  add(source: Source): void {
    this.size++;
    const id = source.streamId;
    if (id === undefined) return this.datagrams.add(source.seat);
    if (source.incremental) return this.streams.add(source.seat);
    const place = this.sequence.findLastIndex((other) => other.streamId! <= id) + 1;
    this.sequence.splice(place, 0, source);
    if (place > 0) return;
    if (this.sequence[1]) this.streams.remove(this.sequence[1].seat);
    this.streams.add(source.seat);
  }

  remove(source: Source): void {
    this.size--;
    if (source.streamId === undefined) return this.datagrams.remove(source.seat);
    if (source.incremental) return this.streams.remove(source.seat);
    const place = this.sequence.indexOf(source);
    this.sequence.splice(place, 1);
    if (place > 0) return;
    this.streams.remove(source.seat);
    if (this.sequence[0]) this.streams.add(this.sequence[0].seat);
  }

  /** Whether the source waits behind an earlier non-incremental stream. */
  holdsBack(source: Source): boolean {
    return source.streamId !== undefined && !source.incremental && this.sequence[0] !== source;
  }
}

export class Scheduler {
  shares: Shares = { floorPercent: 5, datagramPercent: 50 };
  /** The bytes in all of the connection's packet queues. */
  queuedBytes = 0;
  private readonly levels: (Level | undefined)[] = [];
  /** Bit n is set while urgency n has a waiting source. */
  private waiting = 0;
  /** Every waiting source. */
  private readonly floor = new Ring<Source>();
  /** Above zero, the sources that were passed over are owed a turn. */
  private floorOwed = 0;
  private flowing = URGENCIES;
  private flowingUntil = 0;
  private running = false;
  private queueWindow?: Window;

  constructor(
    private readonly link: Link,
    readonly clock: () => number,
  ) {}

  /** From now on the packet queues come out of the memory budget, until `release`. */
  drawOn(account: Account): void {
    this.queueWindow ??= new Window(account, PACKET_QUEUES, { pinned: () => this.queuedBytes });
  }

  release(): void {
    this.queueWindow?.close();
  }

  /** Whether the packet queues may hold `bytes` more. */
  mayQueue(bytes: number): boolean {
    const { queueWindow } = this;
    const needed = this.queuedBytes + bytes;
    if (queueWindow && needed > queueWindow.size) queueWindow.request(2 * needed);
    return needed <= (queueWindow?.size ?? MAX_CONNECTION_BYTES);
  }

  /** Notes that traffic of this urgency flows, or is about to. Whatever is less urgent then yields. */
  expect(urgency: number): void {
    const time = this.clock();
    if (urgency > this.flowing && time < this.flowingUntil) return;
    this.flowing = urgency;
    this.flowingUntil = time + FLOWING_MS;
  }

  /** The bytes that new traffic may send without queueing: none while anything waits. */
  room(urgency: number): number {
    this.expect(urgency);
    return this.waiting === 0 ? this.link.credit(urgency > this.flowing) : 0;
  }

  /** To be called whenever a source's `ready` may have changed. */
  update(source: Source): void {
    this.list(source, source.ready);
    if (source.listed) this.run();
  }

  setPriority(source: Source, urgency: number, incremental: boolean): void {
    if (source.urgency === urgency && source.incremental === incremental) return;
    this.list(source, false);
    source.urgency = urgency;
    source.incremental = incremental;
    this.update(source);
  }

  /** Sends until nothing waits or the link is full. */
  run(): void {
    if (this.running) return;
    this.running = true;
    try {
      while (this.waiting !== 0 && this.step());
    } finally {
      this.running = false;
    }
  }

  private step(): boolean {
    let credit = this.link.credit(false);
    if (credit <= 0) return false;
    const time = this.clock();
    const urgency = 31 - Math.clz32(this.waiting & -this.waiting);
    const level = this.levels[urgency]!;
    const passedOver = this.floor.size > level.datagrams.size + level.streams.size;
    if (urgency > this.flowing && time < this.flowingUntil) credit = this.link.credit(true);

    // The floor is owed for bytes that have gone, so it does not yield.
    if (this.floorOwed > 0 && (passedOver || credit <= 0)) {
      let seat = this.floor.turn();
      while (passedOver && seat.member.urgency === urgency && !level.holdsBack(seat.member)) {
        this.floor.skip();
        seat = this.floor.turn();
      }
      this.floorOwed -= this.serve(seat, time, QUANTUM);
      return true;
    }
    if (credit <= 0) return false;

    const { floorPercent, datagramPercent } = this.shares;
    const contested = level.datagrams.size > 0 && level.streams.size > 0;
    const datagrams = contested ? level.balance <= 0 : level.datagrams.size > 0;
    const limit = this.floor.size > 1 ? Math.min(credit, STREAM_TURN) : credit;
    const sent = this.serve(
      (datagrams ? level.datagrams : level.streams).turn(),
      time,
      Math.max(limit, QUANTUM),
    );
    if (contested) level.balance += sent * (datagrams ? 100 - datagramPercent : -datagramPercent);
    if (passedOver) this.floorOwed += (sent * floorPercent) / (100 - floorPercent);
    return true;
  }

  private serve(seat: Seat<Source>, time: number, limit: number): number {
    const source = seat.member;
    const sent = source.sendNext(time, limit);
    seat.allowance -= sent;
    this.list(source, source.ready);
    return sent;
  }

  private list(source: Source, listed: boolean): void {
    if (source.listed === listed) return;
    source.listed = listed;
    const level = (this.levels[source.urgency] ??= new Level());
    if (listed) {
      level.add(source);
      this.floor.add(source.floorSeat);
      this.waiting |= 1 << source.urgency;
    } else {
      level.remove(source);
      this.floor.remove(source.floorSeat);
      if (level.size === 0) this.waiting &= ~(1 << source.urgency);
    }
  }
}
