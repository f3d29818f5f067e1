import { CE, ECN_MASK } from '../wire/packet.js';
import { Codel } from './codel.js';
import { RecordList } from './record-list.js';
import { type Scheduler, Source } from './scheduler.js';
import { statistics } from './statistics.js';

/** About 400 full packets: room for a burst. Past it the oldest packet is dropped. */
export const MAX_QUEUE_BYTES = 512 * 1024;
/**
 * A queue may hold this much even if the connection's total is used up, so a download cannot crowd out a
 * call.
 */
export const RESERVED_BYTES = 8 * 1024;
/** CoDel is too gentle for a sender that ignores loss. Nothing is sent after waiting this long. */
export const MAX_DELAY_MS = 1000;

/** Before each packet: its arrival time, length, context and traffic class. */
const RECORD = 8 + 4 + 1 + 1;
/** Added to each packet's length when sharing the link, so that an empty payload still uses up a turn. */
const PACKET_OVERHEAD = 4;

/** Where packets leave: QUIC datagrams, or capsules on a stream. */
export interface Outlet {
  readonly open: boolean;
  /** Whether a CE mark would reach the peer. */
  readonly ecn: boolean;
  /** How many packets of `size` bytes one `emit` may take while the link has `room`: at least one. */
  fitting(room: number, size: number): number;
  emit(context: number, bytes: Buffer, start: number, end: number, tos: number, count: number): void;
}

/** The packets of one flow, in order, bounded by bytes and by time. */
export class PacketQueue extends Source {
  private readonly records = new RecordList();
  private readonly codel = new Codel();

  constructor(
    private readonly scheduler: Scheduler,
    private readonly outlet: Outlet,
    streamId: number | undefined,
  ) {
    super(streamId);
  }

  get ready(): boolean {
    return this.records.length > 0 && this.outlet.open;
  }

  /** Sends at once, without a copy, the packets that the link has room for and that nothing is ahead of. */
  push(context: number, bytes: Buffer, start: number, end: number, tos: number, count = 1): void {
    const size = (end - start) / count;
    while (count > 0) {
      const room = this.scheduler.room(this.urgency);
      const clear = room > 0 && this.records.length === 0 && this.outlet.open;
      const taken = clear ? Math.min(count, this.outlet.fitting(room, size)) : 1;
      end = start + taken * size;
      if (clear) {
        this.passed(taken, end - start);
        this.outlet.emit(context, bytes, start, end, tos, taken);
      } else {
        this.enqueue(context, bytes, start, end, tos);
      }
      start = end;
      count -= taken;
    }
  }

  /** Counts packets that went without waiting. */
  passed(packets: number, bytes: number): void {
    statistics[this.urgency]!.sent(bytes, 0, packets);
  }

  private enqueue(context: number, bytes: Buffer, start: number, end: number, tos: number): void {
    const { scheduler, records } = this;
    const size = RECORD + end - start;
    while (records.length > 0 && this.overflows(size)) {
      this.shift();
      statistics[this.urgency]!.dropped('full');
    }
    const block = records.append(size);
    const at = block.end - size;
    block.bytes.writeDoubleLE(scheduler.clock(), at);
    block.bytes.writeUInt32LE(end - start, at + 8);
    block.bytes[at + 12] = context;
    block.bytes[at + 13] = tos;
    bytes.copy(block.bytes, at + RECORD, start, end);
    scheduler.queuedBytes += size;
    scheduler.update(this);
  }

  sendNext(time: number): number {
    const { records, outlet } = this;
    const counts = statistics[this.urgency]!;
    while (records.first) {
      const { bytes, start } = records.first;
      const length = this.shift();
      const delay = time - bytes.readDoubleLE(start);
      let tos = bytes[start + 13]!;
      const congested = this.codel.judge(time, delay, records.length === 0);
      if (delay > MAX_DELAY_MS || (congested && !(outlet.ecn && tos & ECN_MASK))) {
        counts.dropped('delay');
        continue;
      }
      if (congested) {
        tos |= CE;
        counts.marks.add();
      }
      counts.sent(length, delay);
      outlet.emit(bytes[start + 12]!, bytes, start + RECORD, start + RECORD + length, tos, 1);
      return length + PACKET_OVERHEAD;
    }
    return 0;
  }

  /**
   * Drops packets older than `MAX_DELAY_MS`. Call it periodically: behind a stalled peer `sendNext` never
   * runs.
   */
  tidy(): void {
    const { records, scheduler } = this;
    while (records.first) {
      const { bytes, start } = records.first;
      if (scheduler.clock() - bytes.readDoubleLE(start) <= MAX_DELAY_MS) break;
      this.shift();
      statistics[this.urgency]!.dropped('delay');
    }
    scheduler.update(this);
  }

  clear(): void {
    while (this.records.first) this.shift();
    this.scheduler.update(this);
  }

  private overflows(size: number): boolean {
    const length = this.records.length + size;
    return length > MAX_QUEUE_BYTES || (length > RESERVED_BYTES && !this.scheduler.mayQueue(size));
  }

  /** Removes the first packet and returns its length. */
  private shift(): number {
    const { bytes, start } = this.records.first!;
    const length = bytes.readUInt32LE(start + 8);
    this.records.shift(RECORD + length);
    this.scheduler.queuedBytes -= RECORD + length;
    return length;
  }
}
