import { markCongested } from '../wire/ip/checksum.js';
import { CE, ECN_MASK } from '../wire/packet.js';
import { type Flow, Flows, SOLE_FLOW } from './flows.js';
import type { Scheduler } from './scheduler.js';
import { Source } from './source.js';
import { statistics } from './statistics.js';

/** About 400 full packets: room for a burst. Past it the longest flow loses its oldest packet. */
export const MAX_QUEUE_BYTES = 512 * 1024;
/**
 * A queue may hold this much even if the connection's total is used up, so a download cannot crowd out a
 * call.
 */
export const RESERVED_BYTES = 8 * 1024;
/** CoDel is too gentle for a sender that ignores loss. Nothing is sent after waiting this long. */
export const MAX_DELAY_MS = 1000;

/** Before each packet is its arrival time, and at these offsets its context, length and traffic class. */
const [CONTEXT, LENGTH, TOS, RECORD] = [8, 16, 18, 19];
/** Added to each packet's length when sharing the link, so that an empty payload still uses up a turn. */
const PACKET_OVERHEAD = 4;

/** Where packets leave: QUIC datagrams, or capsules on a stream. */
export interface Outlet {
  readonly open: boolean;
  /** Whether a CE mark beside the payload would reach the peer. */
  readonly ecn: boolean;
  /** How many packets of `size` bytes one `emit` may take while the link has `room`: at least one. */
  fitting(room: number, size: number): number;
  emit(context: number, bytes: Buffer, start: number, end: number, tos: number, count: number): void;
}

/** A tunnel's packets, bounded by bytes and by time. Those of one flow keep their order. */
export class PacketQueue extends Source {
  /** Made when first needed, which for a quiet tunnel of one flow is never. */
  private flows: Flows | undefined = undefined;
  private bytes = 0;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly outlet: Outlet,
    streamId: number | undefined,
  ) {
    super(streamId);
  }

  get ready(): boolean {
    return this.bytes > 0 && this.outlet.open;
  }

  override get hasSparseFlow(): boolean {
    return this.flows?.waiting.hasSparse ?? false;
  }

  /** How many flows it remembers. */
  get flowCount(): number {
    return this.flows?.size ?? 0;
  }

  /** Sends at once, without a copy, the packets that the link has room for and that nothing is ahead of. */
  push(
    context: number,
    bytes: Buffer,
    start: number,
    end: number,
    tos: number,
    count = 1,
    key = SOLE_FLOW,
  ): void {
    const { scheduler, outlet } = this;
    const size = (end - start) / count;
    const flow = key === SOLE_FLOW ? undefined : this.flowOf(key);
    while (count > 0) {
      const room = scheduler.room(this, flow && this.flows!.isSparse(flow));
      const clear = room > 0 && this.bytes === 0 && outlet.open;
      const taken = clear ? Math.min(count, outlet.fitting(room, size)) : 1;
      end = start + taken * size;
      if (clear) {
        statistics[this.urgency]!.sent(end - start, 0, taken);
        scheduler.charge(this, end - start);
        if (flow) this.charge(flow, end - start, scheduler.clock());
        outlet.emit(context, bytes, start, end, tos, taken);
      } else {
        this.enqueue(flow ?? this.flowOf(key), context, bytes, start, end, tos);
      }
      start = end;
      count -= taken;
    }
  }

  sendNext(time: number): number {
    const { outlet } = this;
    const counts = statistics[this.urgency]!;
    while (this.bytes > 0) {
      const flow = this.flows!.waiting.turn().member;
      const { bytes, start } = flow.records.first!;
      const length = this.shift(flow);
      const delay = time - bytes.readDoubleLE(start);
      let tos = bytes[start + TOS]!;
      const congested = flow.codel.judge(time, delay, flow.records.length === 0);
      const isIp = flow.key !== SOLE_FLOW;
      if (delay > MAX_DELAY_MS || (congested && !((isIp || outlet.ecn) && tos & ECN_MASK))) {
        counts.dropped('delay');
        continue;
      }
      if (congested) {
        tos |= CE;
        if (isIp) markCongested(bytes, start + RECORD);
        counts.marks.add();
      }
      counts.sent(length, delay);
      flow.slot.deficit -= length + PACKET_OVERHEAD;
      if (isIp) this.charge(flow, length, time);
      outlet.emit(
        bytes.readDoubleLE(start + CONTEXT),
        bytes,
        start + RECORD,
        start + RECORD + length,
        tos,
        1,
      );
      return length + PACKET_OVERHEAD;
    }
    return 0;
  }

  /**
   * Drops packets older than `MAX_DELAY_MS`. Call it periodically: behind a stalled peer `sendNext` never
   * runs.
   */
  tidy(): void {
    const { flows, scheduler } = this;
    if (!flows) return;
    const time = scheduler.clock();
    for (const flow of flows.values()) {
      for (let first; (first = flow.records.first);) {
        if (time - first.bytes.readDoubleLE(first.start) <= MAX_DELAY_MS) break;
        this.shift(flow);
        statistics[this.urgency]!.dropped('delay');
      }
    }
    flows.forgetSilent(time);
    scheduler.update(this);
  }

  clear(): void {
    while (this.bytes > 0) this.shift(this.flows!.waiting.turn().member);
    this.scheduler.update(this);
  }

  private flowOf(key: number): Flow {
    return (this.flows ??= new Flows()).of(key);
  }

  private charge(flow: Flow, bytes: number, time: number): void {
    const flows = this.flows!;
    if (flows.charge(flow, bytes, time)) this.scheduler.onSparseFlow(this);
    if (!flows.isSparse(flow)) flows.waiting.demote(flow.slot);
  }

  private enqueue(flow: Flow, context: number, bytes: Buffer, start: number, end: number, tos: number): void {
    const { scheduler } = this;
    const flows = this.flows!;
    const { records } = flow;
    const size = RECORD + end - start;
    while (this.bytes > 0 && this.overflows(size + (records.length === 0 ? flow.overhead : 0))) {
      this.shift(flows.victim());
      statistics[this.urgency]!.dropped('full');
    }
    if (records.length === 0) {
      flows.waiting.add(flow.slot, flows.isSparse(flow));
      this.hold(flow.overhead);
    }
    const block = records.append(size);
    const at = block.end - size;
    block.bytes.writeDoubleLE(scheduler.clock(), at);
    block.bytes.writeUInt16LE(end - start, at + LENGTH);
    block.bytes.writeDoubleLE(context, at + CONTEXT);
    block.bytes[at + TOS] = tos;
    bytes.copy(block.bytes, at + RECORD, start, end);
    this.hold(size);
    flows.grew(flow);
    scheduler.update(this);
  }

  private overflows(size: number): boolean {
    const length = this.bytes + size;
    return length > MAX_QUEUE_BYTES || (length > RESERVED_BYTES && !this.scheduler.mayQueue(size));
  }

  /** Removes the flow's first packet and returns its length. */
  private shift(flow: Flow): number {
    const { records } = flow;
    const { bytes, start } = records.first!;
    const length = bytes.readUInt16LE(start + LENGTH);
    records.shift(RECORD + length);
    this.hold(-RECORD - length);
    if (records.length === 0) {
      this.flows!.waiting.remove(flow.slot);
      this.hold(-flow.overhead);
    }
    return length;
  }

  private hold(bytes: number): void {
    this.bytes += bytes;
    this.scheduler.queuedBytes += bytes;
  }
}
