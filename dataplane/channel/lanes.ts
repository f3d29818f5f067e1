/** A channel's queues in the scheduler. A packet leaves its queue as a QUIC datagram or as a capsule. */
import type { DatagramTable } from '../http/datagram-table.js';
import type { RequestStream } from '../http/request-stream.js';
import { datagramsFitting } from '../io/quic-connection.js';
import { type Outlet, PacketQueue } from '../scheduler/packet-queue.js';
import type { Priority } from '../scheduler/priority.js';
import type { Framing } from '../wire/framing/framing.js';
import type { TunnelPriorities } from './tunnel-priorities.js';

/** The largest IP packet. */
export const MAX_PAYLOAD = 65_535;
const capsule = Buffer.alloc(32 + MAX_PAYLOAD);

class CapsuleOutlet implements Outlet {
  readonly ecn: boolean;

  constructor(
    protected readonly stream: RequestStream,
    protected readonly framing: Framing,
  ) {
    this.ecn = framing.ecn;
  }

  get open(): boolean {
    return this.stream.writable;
  }

  /** One packet at a time, since any write may use up the stream's window. */
  fitting(_room: number, _size: number): number {
    return 1;
  }

  emit(context: number, bytes: Buffer, start: number, end: number, tos: number, _count: number): void {
    const payload = this.framing.writeCapsuleHead(capsule, 0, context, tos, end - start);
    this.stream.write(capsule, 0, payload + bytes.copy(capsule, payload, start, end));
  }
}

/** Holds packets until SETTINGS say whether the peer has datagrams: some clients discard capsules. */
class DatagramOutlet extends CapsuleOutlet {
  constructor(
    stream: RequestStream,
    framing: Framing,
    private readonly table: DatagramTable,
  ) {
    super(stream, framing);
  }

  override get open(): boolean {
    return this.table.enabled || (this.table.settled && this.stream.writable);
  }

  override fitting(room: number, size: number): number {
    return this.table.enabled ? datagramsFitting(room, size) : 1;
  }

  override emit(
    context: number,
    bytes: Buffer,
    start: number,
    end: number,
    tos: number,
    count: number,
  ): void {
    if (this.table.enabled)
      this.table.quic.sendDatagram(this.framing, context, tos, bytes, start, end, count);
    else super.emit(context, bytes, start, end, tos, count);
  }
}

/** A lane is the pair of queues for the contexts that share a priority. Each queue is made on first use. */
class Lane {
  datagrams?: PacketQueue;
  capsules?: PacketQueue;

  constructor(public priority: Priority) {}

  get queues(): PacketQueue[] {
    return [this.datagrams, this.capsules].filter((queue) => queue !== undefined);
  }
}

export class Lanes {
  /** The framing's contexts as of the last `arrange`, and the lane of each at the same index. */
  private contextIds: readonly number[] = [];
  private lanes: Lane[] = [];

  constructor(
    private readonly stream: RequestStream,
    private readonly framing: Framing,
  ) {}

  /**
   * Gives each context a lane. The ECN contexts of one flow share a lane unless their priorities differ, so a
   * change of ECN mark does not reorder packets.
   */
  arrange(priorities: TunnelPriorities): void {
    const unused = new Set(this.lanes);
    const byKey = new Map<string, Lane>();
    this.lanes = this.framing.contextIds.map((id) => {
      const priority = priorities.of(id);
      // Unless the framing knows better, only the proxy's own contexts, whose IDs are odd, have lanes apart.
      const flow = this.framing.flowOf?.(id) ?? (id % 2 && id);
      const key = `${flow} ${priority.urgency} ${priority.incremental} ${priority.datagramUrgency}`;
      const old = this.lanes[this.contextIds.indexOf(id)];
      const lane = byKey.get(key) ?? (old && unused.delete(old) ? old : new Lane(priority));
      lane.priority = priority;
      byKey.set(key, lane);
      return lane;
    });
    this.contextIds = this.framing.contextIds;
    for (const lane of unused) lane.queues.forEach((queue) => queue.clear());
    for (const lane of byKey.values()) this.prioritise(lane);
  }

  get mostUrgent(): number {
    return Math.min(
      ...this.lanes.map(({ priority }) =>
        this.stream.connection.datagrams ? priority.datagramUrgency : priority.urgency,
      ),
    );
  }

  /** The context's queue of QUIC datagrams, or without a table its queue of capsules. */
  queue(contextId: number, table: DatagramTable | undefined): PacketQueue {
    const lane = this.lanes[contextId === 0 ? 0 : this.contextIds.indexOf(contextId)]!;
    return (table ? lane.datagrams : lane.capsules) ?? this.open(lane, table);
  }

  forEachQueue(action: (queue: PacketQueue) => void): void {
    for (const { datagrams, capsules } of this.lanes) {
      if (datagrams) action(datagrams);
      if (capsules) action(capsules);
    }
  }

  private open(lane: Lane, table: DatagramTable | undefined): PacketQueue {
    const { stream, framing } = this;
    const { scheduler } = stream.connection;
    const queue = table
      ? (lane.datagrams = new PacketQueue(scheduler, new DatagramOutlet(stream, framing, table), undefined))
      : (lane.capsules = new PacketQueue(scheduler, new CapsuleOutlet(stream, framing), stream.id));
    this.prioritise(lane);
    return queue;
  }

  /** `du` governs QUIC datagrams only; capsules are stream data and follow `u`. */
  private prioritise({ datagrams, capsules, priority }: Lane): void {
    const { scheduler } = this.stream.connection;
    if (datagrams) scheduler.setPriority(datagrams, priority.datagramUrgency, true);
    if (capsules) scheduler.setPriority(capsules, priority.urgency, priority.incremental);
  }
}
