/** The bytes that all workers have drawn from the pod's budget. Each worker writes only its own row. */

/** Identities are hashed to this many columns. Two that collide have one share between them. */
const IDENTITY_COLUMNS = 4096;
const TOTAL = IDENTITY_COLUMNS;
const IN_KERNEL = TOTAL + 1;
const WIDTH = IN_KERNEL + 1;

/** FNV-1a. */
export function columnOf(identity: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < identity.length; i++) hash = Math.imul(hash ^ identity.charCodeAt(i), 0x01000193);
  return (hash >>> 0) % IDENTITY_COLUMNS;
}

export class MemoryLedger {
  private readonly values: Float64Array;

  constructor(readonly memory: SharedArrayBuffer) {
    this.values = new Float64Array(memory);
  }

  static create(workers: number): MemoryLedger {
    return new MemoryLedger(new SharedArrayBuffer(workers * WIDTH * Float64Array.BYTES_PER_ELEMENT));
  }

  get workers(): number {
    return this.values.length / WIDTH;
  }

  get total(): number {
    return this.sum(TOTAL);
  }

  /** The part of the total that is socket buffers, which resident memory leaves out. */
  get inKernel(): number {
    return this.sum(IN_KERNEL);
  }

  sum(column: number): number {
    let sum = 0;
    for (let i = column; i < this.values.length; i += WIDTH) sum += this.values[i]!;
    return sum;
  }

  add(worker: number, column: number, bytes: number, inKernel: boolean): void {
    const row = worker * WIDTH;
    this.values[row + column]! += bytes;
    this.values[row + TOTAL]! += bytes;
    if (inKernel) this.values[row + IN_KERNEL]! += bytes;
  }

  /** Returns to the budget all that a dead worker had drawn. */
  reset(worker: number): void {
    this.values.fill(0, worker * WIDTH, (worker + 1) * WIDTH);
  }
}
