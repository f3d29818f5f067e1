/**
 * Chooses what one connection sends next, on any HTTP version. It has no socket, and only the clock that it
 * is given. docs/priorities.md states the rules.
 *
 * Each connection has one `Scheduler`, on the connection's thread. Its sources are `PacketQueue`s and
 * `ByteQueue`s. A queue asks `room` and, if there is some, sends at once. Otherwise it keeps the data and
 * calls `update`. The connection calls `run` when its link has credit again, and `run` calls the sources'
 * `sendNext`, most urgent first.
 *
 * So that strict priority starves nobody, a small share of the bytes, the floor, goes to the sources that
 * were passed over.
 */
import type { Account } from '../memory/budget.js';
import { Window, type WindowKind } from '../memory/window.js';
import { URGENCIES } from './priority.js';
import { QUANTUM, Ring, RingSlot } from './ring.js';

export interface Link {
  /**
   * The bytes that the link takes now; the last write may exceed them. `yielding` asks on behalf of traffic
   * that must give way to more urgent traffic: the answer is then 0 while the network path's queue grows.
   * After answering 0, the link's owner must call `run` when there is credit again.
   */
  credit(yielding: boolean): number;
}

export interface Shares {
  readonly floorPercent: number;
  readonly datagramPercent: number;
}

/** An urgency counts as active for this long after its last packet. */
const ACTIVE_MS = 1000;
/** What a stream may send in one turn when others wait. */
export const STREAM_TURN = 4 * QUANTUM;

/** For all the packet queues of a connection together. */
export const MAX_CONNECTION_BYTES = 4 * 1024 * 1024;
const PACKET_QUEUES: WindowKind = { least: 32 * 1024, most: MAX_CONNECTION_BYTES };

/** A queue, as the scheduler sees it. */
export abstract class Source {
  urgency = 0;
  incremental = false;
  /** Whether the source is in the scheduler's rings, waiting to send. */
  listed = false;
  readonly slot: RingSlot<Source> = new RingSlot(this);
  readonly floorSlot: RingSlot<Source> = new RingSlot(this);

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
  /** The incremental streams, and the first of the non-incremental ones. */
  readonly streams = new Ring<Source>();
  /** The non-incremental streams, in stream order. */
  readonly sequential: Source[] = [];
  /** Above zero, datagrams have had more than their share. */
  balance = 0;

  add(source: Source): void {
    this.size++;
    const id = source.streamId;
    if (id === undefined) return this.datagrams.add(source.slot);
    if (source.incremental) return this.streams.add(source.slot);
    const place = this.sequential.findLastIndex((other) => other.streamId! <= id) + 1;
    this.sequential.splice(place, 0, source);
    if (place > 0) return;
    if (this.sequential[1]) this.streams.remove(this.sequential[1].slot);
    this.streams.add(source.slot);
  }

  remove(source: Source): void {
    this.size--;
    if (source.streamId === undefined) return this.datagrams.remove(source.slot);
    if (source.incremental) return this.streams.remove(source.slot);
    const place = this.sequential.indexOf(source);
    this.sequential.splice(place, 1);
    if (place > 0) return;
    this.streams.remove(source.slot);
    if (this.sequential[0]) this.streams.add(this.sequential[0].slot);
  }

  /** Whether the source waits behind an earlier non-incremental stream. */
  holdsBack(source: Source): boolean {
    return source.streamId !== undefined && !source.incremental && this.sequential[0] !== source;
  }
}

export class Scheduler {
  shares: Shares = { floorPercent: 5, datagramPercent: 50 };
  /** The bytes in all of the connection's packet queues. */
  queuedBytes = 0;
  private readonly levels: (Level | undefined)[] = [];
  /** Bit n is set while urgency n has a waiting source. */
  private waiting = 0;
  /** Every waiting source, of any urgency. They take turns at the floor share. */
  private readonly floor = new Ring<Source>();
  /** The bytes of floor share that the passed-over sources have earned and not yet sent. */
  private floorCredit = 0;
  /** The most urgent level that has had traffic lately, valid until `activeUntil`. */
  private activeUrgency = URGENCIES;
  private activeUntil = 0;
  private running = false;
  private queueWindow?: Window;

  constructor(
    private readonly link: Link,
    readonly clock: () => number,
  ) {}

  /** Charges the packet queues to `account` in the memory budget, from now until `release`. */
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

  /** Marks this urgency as active, because it has traffic or is about to. Less urgent traffic then yields. */
  expect(urgency: number): void {
    const time = this.clock();
    if (urgency > this.activeUrgency && time < this.activeUntil) return;
    this.activeUrgency = urgency;
    this.activeUntil = time + ACTIVE_MS;
  }

  /** The bytes that new traffic may send without queueing: none while anything waits. */
  room(urgency: number): number {
    this.expect(urgency);
    return this.waiting === 0 ? this.link.credit(urgency > this.activeUrgency) : 0;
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
    // The lowest set bit is the most urgent level that waits.
    const urgency = 31 - Math.clz32(this.waiting & -this.waiting);
    const level = this.levels[urgency]!;
    const passedOver = this.floor.size > level.datagrams.size + level.streams.size;
    if (urgency > this.activeUrgency && time < this.activeUntil) credit = this.link.credit(true);

    // Each byte sent earns the less urgent sources their floor share. That share is already earned, so it is
    // sent even when yielding traffic has no credit.
    if (this.floorCredit > 0 && (passedOver || credit <= 0)) {
      let slot = this.floor.turn();
      while (passedOver && slot.member.urgency === urgency && !level.holdsBack(slot.member)) {
        this.floor.skip();
        slot = this.floor.turn();
      }
      this.floorCredit -= this.serve(slot, time, QUANTUM);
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
    if (passedOver) this.floorCredit += (sent * floorPercent) / (100 - floorPercent);
    return true;
  }

  private serve(slot: RingSlot<Source>, time: number, limit: number): number {
    const source = slot.member;
    const sent = source.sendNext(time, limit);
    slot.deficit -= sent;
    this.list(source, source.ready);
    return sent;
  }

  private list(source: Source, listed: boolean): void {
    if (source.listed === listed) return;
    source.listed = listed;
    const level = (this.levels[source.urgency] ??= new Level());
    if (listed) {
      level.add(source);
      this.floor.add(source.floorSlot);
      this.waiting |= 1 << source.urgency;
    } else {
      level.remove(source);
      this.floor.remove(source.floorSlot);
      if (level.size === 0) this.waiting &= ~(1 << source.urgency);
    }
  }
}
