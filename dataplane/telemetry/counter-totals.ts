import { type CounterDescription, counterMemory, describeCounters } from './counters.js';

export interface Sample {
  readonly name: string;
  readonly labels: Readonly<Record<string, string | number>>;
  readonly value: number;
}

interface ThreadCounters {
  readonly counters: SharedArrayBuffer;
  readonly descriptions: readonly CounterDescription[];
}

function addTo(totals: Map<string, Sample>, thread: ThreadCounters): void {
  const values = new Float64Array(thread.counters);
  for (const { name, labels, index } of thread.descriptions) {
    const key = name + JSON.stringify(Object.entries(labels).sort());
    totals.set(key, { name, labels, value: (totals.get(key)?.value ?? 0) + values[index]! });
  }
}

/** Sums the counters of all threads. What a dead worker counted stays in the sums, so that none falls. */
export class CounterTotals {
  private readonly workers = new Map<number, ThreadCounters>();
  private readonly retired = new Map<string, Sample>();

  attach(worker: number, thread: ThreadCounters): void {
    this.workers.set(worker, thread);
  }

  retire(worker: number): void {
    const thread = this.workers.get(worker);
    if (thread) addTo(this.retired, thread);
    this.workers.delete(worker);
  }

  read(): Sample[] {
    const totals = new Map(this.retired);
    addTo(totals, { counters: counterMemory, descriptions: describeCounters() });
    for (const thread of this.workers.values()) addTo(totals, thread);
    return [...totals.values()];
  }
}
