import { inSlices } from '../../time-slices.js';

/** Items that each await one visit, made in slices. One that is added again meanwhile keeps its place. */
export class Backlog<T> {
  private readonly waiting = new Set<T>();
  private working = false;

  constructor(private readonly visit: (item: T) => void) {}

  /** The visits begin in a later turn of the event loop. */
  add(items: Iterable<T>): void {
    for (const item of items) this.waiting.add(item);
    if (this.working) return;
    this.working = true;
    setImmediate(() => void inSlices(this.take(), this.visit));
  }

  private *take(): Generator<T> {
    try {
      for (const item of this.waiting) {
        this.waiting.delete(item);
        yield item;
      }
    } finally {
      this.working = false;
    }
  }
}
