/**
 * Counters for the packet path. Each thread has its own, in shared memory, so counting is one addition and a
 * scrape never disturbs a worker. Declare them at the top level of a module: a worker describes its counters
 * to the main thread once, when it has loaded.
 *
 * A module calls `counter` as it loads, and `add` for each event. At a scrape, `CounterTotals` sums all
 * threads' counters on the main thread. metric-catalogue.ts gives each metric's type and help.
 */
export interface CounterDescription {
  readonly name: string;
  readonly labels: Readonly<Record<string, string>>;
  /** Its index in a Float64Array over the thread's memory. */
  readonly index: number;
}

const CAPACITY = 1024;
export const counterMemory = new SharedArrayBuffer(CAPACITY * Float64Array.BYTES_PER_ELEMENT);
const values = new Float64Array(counterMemory);
const descriptions = new Map<string, CounterDescription>();

export class Counter {
  constructor(private readonly index: number) {}

  add(amount = 1): void {
    values[this.index]! += amount;
  }

  get value(): number {
    return values[this.index]!;
  }
}

export function counter(name: string, labels: Record<string, string> = {}): Counter {
  const key = name + JSON.stringify(labels);
  const description = descriptions.get(key) ?? { name, labels, index: descriptions.size };
  if (description.index >= CAPACITY) throw new RangeError(`no room for the counter ${key}`);
  descriptions.set(key, description);
  return new Counter(description.index);
}

export function describeCounters(): CounterDescription[] {
  return [...descriptions.values()];
}

export type Direction = 'to_target' | 'to_client';

export function dropCounter(direction: Direction, reason: string): Counter {
  return counter('masque_dropped_packets_total', { direction, reason });
}

/** Counts the times that a peer went past a limit of docs/limits.md. */
export function limitCounter(limit: string): Counter {
  return counter('masque_limit_exceeded_total', { limit });
}
