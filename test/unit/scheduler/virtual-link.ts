/** A scheduler with real queues, on a link and a clock that the test moves. */
import { ByteQueue } from '../../../dataplane/scheduler/byte-queue.js';
import { PacketQueue } from '../../../dataplane/scheduler/packet-queue.js';
import { Scheduler } from '../../../dataplane/scheduler/scheduler.js';

export interface FlowShape {
  kind: 'datagrams' | 'capsules' | 'bytes';
  urgency: number;
  incremental?: boolean;
  ecn?: boolean;
}

export interface Sent {
  flow: Flow;
  bytes: Buffer;
  tos: number;
  time: number;
}

export class VirtualLink {
  time = 0;
  room = 0;
  /** False while the path's queue is growing. */
  calm = true;
  readonly sent: Sent[] = [];
  readonly flows: Flow[] = [];
  onSend?: (sent: Sent) => void;
  readonly scheduler = new Scheduler(
    { credit: (yielding) => (yielding && !this.calm ? 0 : this.room) },
    () => this.time,
  );

  /** Streams get their ids in the order that they are added. */
  add(shape: FlowShape) {
    const flow = new Flow(this, shape, 4 * this.flows.length);
    this.flows.push(flow);
    return flow;
  }

  grant(bytes: number) {
    this.room += bytes;
    this.scheduler.run();
  }

  record(flow: Flow, bytes: Buffer, tos: number) {
    const sent = { flow, bytes: Buffer.from(bytes), tos, time: this.time };
    this.onSend?.(sent);
    this.room -= bytes.length;
    flow.delivered += bytes.length;
    this.sent.push(sent);
  }
}

export class Flow {
  offered = 0;
  delivered = 0;
  drains = 0;
  open = true;
  readonly ecn: boolean;
  readonly queue: PacketQueue | ByteQueue;

  constructor(
    private readonly link: VirtualLink,
    public shape: FlowShape,
    readonly id: number,
  ) {
    const { scheduler } = link;
    this.ecn = shape.ecn ?? false;
    this.queue =
      shape.kind === 'bytes'
        ? new ByteQueue(scheduler, this, () => this.drains++)
        : new PacketQueue(scheduler, this, shape.kind === 'capsules' ? id : undefined);
    this.reshape(shape);
  }

  get writable() {
    return this.open;
  }

  get waiting() {
    return this.open && this.offered > this.delivered;
  }

  reshape(change: Partial<FlowShape>) {
    this.shape = { ...this.shape, ...change };
    this.link.scheduler.setPriority(this.queue, this.shape.urgency, this.shape.incremental ?? false);
  }

  setOpen(open: boolean) {
    this.open = open;
    this.link.scheduler.update(this.queue);
  }

  /** Each byte is its own position in the flow, modulo a prime. `size` is of `count` packets together. */
  offer(size: number, tos = 0, count = 1) {
    const bytes = Buffer.allocUnsafe(size);
    for (let i = 0; i < size; i++) bytes[i] = (this.offered + i) % 251;
    this.offered += size;
    return this.queue instanceof ByteQueue
      ? this.queue.push(bytes, 0, size)
      : this.queue.push(0, bytes, 0, size, tos, count);
  }

  fitting(room: number, size: number) {
    return Math.ceil(room / size);
  }

  emit(_context: number, bytes: Buffer, start: number, end: number, tos: number, count = 1) {
    const size = (end - start) / count;
    for (let n = 0; n < count; n++) this.link.record(this, bytes.subarray(start, (start += size)), tos);
  }

  write(bytes: Buffer, start: number, end: number) {
    this.emit(0, bytes, start, end, 0);
  }
}
