import type { Scheduler } from './scheduler.js';
import { Source } from './source.js';
import { Spool } from './spool.js';
import { statistics } from './statistics.js';

/** The writer is paused above this many queued bytes. It resumes at this level, before the queue runs dry. */
export const HIGH_WATER_BYTES = 32 * 1024;

export interface ByteOutlet {
  readonly id: number;
  readonly writable: boolean;
  write(bytes: Buffer, start: number, end: number): void;
}

/** The bytes of a TCP tunnel. They cannot be dropped, so the queue is bounded by holding back its writer. */
export class ByteQueue extends Source {
  private readonly spool = new Spool();
  private waitingSince = 0;
  private full = false;
  private onEmpty?: () => void;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly outlet: ByteOutlet,
    private readonly onDrain: () => void,
  ) {
    super(outlet.id);
  }

  get ready(): boolean {
    return this.spool.length > 0 && this.outlet.writable;
  }

  /** Copies only what cannot go at once. False asks the writer to wait for `onDrain`. */
  push(bytes: Buffer, start: number, end: number): boolean {
    const { scheduler, spool } = this;
    while (start < end) {
      const room = Math.min(scheduler.room(this), end - start);
      if (room <= 0 || spool.length > 0 || !this.outlet.writable) break;
      statistics[this.urgency]!.sent(room, 0);
      scheduler.charge(this, room);
      this.outlet.write(bytes, start, (start += room));
    }
    if (start === end) return true;
    if (spool.length === 0) this.waitingSince = scheduler.clock();
    const at = spool.append(end - start);
    bytes.copy(spool.bytes, at, start, end);
    scheduler.update(this);
    this.full = spool.length > HIGH_WATER_BYTES;
    return !this.full;
  }

  /** Calls back once all that was pushed has been sent. */
  whenEmpty(callback: () => void): void {
    if (this.spool.length === 0) callback();
    else this.onEmpty = callback;
  }

  sendNext(time: number, limit: number): number {
    const { spool } = this;
    const { bytes, start } = spool;
    const length = Math.min(limit, spool.length);
    this.scheduler.expect(this.urgency);
    statistics[this.urgency]!.sent(length, time - this.waitingSince);
    this.waitingSince = time;
    spool.consume(length);
    this.outlet.write(bytes, start, start + length);
    if (spool.length === 0) this.onEmpty?.();
    if (this.full && spool.length <= HIGH_WATER_BYTES) {
      this.full = false;
      this.onDrain();
    }
    return length;
  }

  /** Frees the buffer of a queue that has stayed empty. The owner calls it periodically. */
  tidy(): void {
    this.spool.trim();
  }

  clear(): void {
    this.onEmpty = undefined;
    this.spool.consume(this.spool.length);
    this.scheduler.update(this);
  }
}
