/**
 * The pod's one budget for bytes in transit: flow-control windows, queues and socket buffers.
 *
 * An identity may hold a multiple of what is still free. So one that is alone gets much, each gets less as
 * more of them compete, and some is always left for the next. docs/limits.md states the rules.
 *
 * This runs on the workers. Each has a `MemoryBudget`, and all share one `MemoryLedger`. A granted tunnel
 * takes its identity's `Account` from `accountOf`. Each buffer is a `Window` that charges that account as it
 * grows. Once a second `sweep` reviews the windows, which shrinks underused ones when memory is tight.
 */
import { columnOf, type MemoryLedger } from './ledger.js';

const MIB = 1 << 20;

/** Past this share of the memory limit no tunnel is admitted and no window grows. */
export const MEMORY_SHARE = 0.85;
/** What the code, the heaps and the pools of buffers take before any traffic. */
const MAIN_THREAD_BYTES = 96 * MIB;
const WORKER_BYTES = 32 * MIB;
/**
 * The budget's share of the memory between that fixed cost and `MEMORY_SHARE`. The rest is for connection
 * state, garbage and fragmentation.
 */
const BUFFER_SHARE = 4 / 5;
/** The smallest budget, as a share of the memory limit, for limits that the fixed cost would use up. */
const LEAST_BUFFER_SHARE = 1 / 8;

/**
 * Windows grow only within this share of the budget. The rest is for the minimum buffers of stalled tunnels.
 */
const GROWTH_SHARE = 3 / 4;
/**
 * An identity's windows grow until it holds `GROWTH_MULTIPLE` times what is free of the growth share, and its
 * tunnels may stall until it holds `HOLDING_MULTIPLE` times what is free of the budget. For an identity that
 * is alone, those are 1/4 and 7/8 of the budget.
 */
const GROWTH_MULTIPLE = 1 / 2;
const HOLDING_MULTIPLE = 7;
/** While less than this share is in use, new windows start at their `ample` size instead of growing to it. */
const AMPLE_SHARE = 1 / 8;
/** When an identity has less room to grow than this share, its underused windows shrink. */
const TIGHT_SHARE = 1 / 64;
/** An identity that holds less than this is small. */
const SMALL_SHARE = 1 / 64;
/** Small identities may overdraw the budget to this, so that large ones cannot make them lose a tunnel. */
const OVERDRAFT = 9 / 8;

export function budgetFor(memoryLimit: number, workers: number): number {
  const spare = memoryLimit * MEMORY_SHARE - MAIN_THREAD_BYTES - workers * WORKER_BYTES;
  return Math.floor(Math.max(spare * BUFFER_SHARE, memoryLimit * LEAST_BUFFER_SHARE));
}

/** The most that can be added to `held` if it is then to be within `multiple` times what is still free. */
function roomWithin(multiple: number, free: number, held: number): number {
  return Math.max(0, Math.floor((multiple * free - held) / (1 + multiple)));
}

export interface Reviewed {
  /** Called by each sweep. Returns false to be left out of later sweeps. */
  review(): boolean;
}

/** One worker's view of the budget. */
export class MemoryBudget {
  capacity = 0;
  /** The process's measured memory is near its limit. No window then grows, even if the ledger has room. */
  nearLimit = false;
  readonly reviewed = new Set<Reviewed>();
  private memoryLimit = 0;

  constructor(
    readonly ledger: MemoryLedger,
    readonly worker: number,
    memoryLimit: number,
  ) {
    this.setLimit(memoryLimit);
  }

  setLimit(memoryLimit: number): void {
    this.memoryLimit = memoryLimit;
    this.capacity = budgetFor(memoryLimit, this.ledger.workers);
  }

  accountOf(identity: string): Account {
    return new Account(this, columnOf(identity));
  }

  /** To be called once a second. */
  sweep(residentBytes: number): void {
    this.nearLimit = residentBytes + this.ledger.inKernel > this.memoryLimit * MEMORY_SHARE;
    for (const each of this.reviewed) if (!each.review()) this.reviewed.delete(each);
  }
}

/** One identity's use of the budget, summed over all workers. */
export class Account {
  constructor(
    readonly budget: MemoryBudget,
    private readonly column: number,
  ) {}

  /** The bytes by which its windows may grow now. */
  get room(): number {
    const { capacity, ledger, nearLimit } = this.budget;
    if (nearLimit) return 0;
    return roomWithin(GROWTH_MULTIPLE, capacity * GROWTH_SHARE - ledger.total, ledger.sum(this.column));
  }

  get ample(): boolean {
    return this.budget.ledger.total < this.budget.capacity * AMPLE_SHARE;
  }

  get tight(): boolean {
    return this.room < this.budget.capacity * TIGHT_SHARE;
  }

  /**
   * Whether the identity holds all that it may. Its new TCP tunnels are then refused, and those that stall
   * are closed.
   */
  get exhausted(): boolean {
    const { capacity, ledger, nearLimit } = this.budget;
    const held = ledger.sum(this.column);
    const { total } = ledger;
    if (held < capacity * SMALL_SHARE) return total > capacity * OVERDRAFT;
    return nearLimit || roomWithin(HOLDING_MULTIPLE, capacity - total, held) === 0;
  }

  charge(bytes: number, inKernel: boolean): void {
    this.budget.ledger.add(this.budget.worker, this.column, bytes, inKernel);
  }
}
