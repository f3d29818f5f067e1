/**
 * Flow queueing (RFC 8290) inside one packet queue. Each flow has a FIFO and a CoDel of its own. Sparse flows go
 * first, and the others share by bytes.
 */
import { Codel } from './codel.js';
import { RecordList, SMALL_BLOCK_BYTES } from './record-list.js';
import { FairRing, RingSlot } from './ring.js';
import { RECENT_MS, type Sender, VirtualClock } from './virtual-clock.js';

/** The key of all the packets of a tunnel that carries one flow. Any other key is that of an IP packet's flow. */
export const SOLE_FLOW = -1;
/** Past this many, a new flow takes the place of one that has nothing queued. */
export const MAX_IDLE_FLOWS = 64;

export class Flow implements Sender {
  finish = 0;
  lastSent = -Infinity;
  readonly records = new RecordList();
  readonly codel = new Codel();
  readonly slot: RingSlot<Flow> = new RingSlot(this);

  constructor(readonly key: number) {}

  /** What it is charged while it has packets, beside their bytes. It bounds how many flows can wait. */
  get overhead(): number {
    return this.key === SOLE_FLOW ? 0 : SMALL_BLOCK_BYTES;
  }
}

export class Flows extends VirtualClock {
  /** The flows that have packets. */
  readonly waiting = new FairRing<Flow>();
  private readonly byKey = new Map<number, Flow>();
  private latest: Flow | undefined = undefined;
  private longest: Flow | undefined = undefined;

  get size(): number {
    return this.byKey.size;
  }

  values(): Iterable<Flow> {
    return this.byKey.values();
  }

  of(key: number): Flow {
    if (this.latest?.key === key) return this.latest;
    return (this.latest = this.byKey.get(key) ?? this.add(key));
  }

  /** Call it when a flow's queue has grown. */
  grew(flow: Flow): void {
    if (this.longest && flow.records.length > this.longest.records.length) this.longest = flow;
  }

  /** The flow to drop from, of at least one that has packets: the longest, as of its last packet's arrival. */
  victim(): Flow {
    if (this.longest?.records.length) return this.longest;
    let longest = this.waiting.turn().member;
    for (const flow of this.byKey.values()) if (flow.records.length > longest.records.length) longest = flow;
    return (this.longest = longest);
  }

  forgetSilent(now: number): void {
    for (const flow of this.byKey.values()) {
      if (flow.records.length === 0 && now - flow.lastSent > RECENT_MS) this.forget(flow);
    }
  }

  private add(key: number): Flow {
    if (this.byKey.size - this.waiting.size >= MAX_IDLE_FLOWS) this.forget(this.mostSilent());
    const flow = new Flow(key);
    this.byKey.set(key, flow);
    return flow;
  }

  private mostSilent(): Flow {
    let found: Flow | undefined;
    for (const flow of this.byKey.values()) {
      if (flow.records.length === 0 && (!found || flow.lastSent < found.lastSent)) found = flow;
    }
    return found!;
  }

  private forget(flow: Flow): void {
    this.byKey.delete(flow.key);
    if (this.latest === flow) this.latest = undefined;
  }
}
