const KINDS = { '3': 0, '2': 1, '1.1': 2, unauthenticated: 3, sockets: 4 } as const;
const WIDTH = 5;

type Kind = keyof typeof KINDS;

/**
 * Open connections of all workers, by HTTP version, and how many of them have had no tunnel yet.
 * `sockets` counts every accepted TCP socket, also during its handshake and while it closes.
 */
export class ConnectionCounts {
  private readonly values: Int32Array;

  constructor(readonly memory: SharedArrayBuffer) {
    this.values = new Int32Array(memory);
  }

  static create(workers: number): ConnectionCounts {
    return new ConnectionCounts(new SharedArrayBuffer(workers * WIDTH * Int32Array.BYTES_PER_ELEMENT));
  }

  add(worker: number, kind: Kind, amount: 1 | -1): void {
    Atomics.add(this.values, worker * WIDTH + KINDS[kind], amount);
  }

  count(kind: Kind): number {
    let sum = 0;
    for (let i = KINDS[kind]; i < this.values.length; i += WIDTH) sum += Atomics.load(this.values, i);
    return sum;
  }

  ofWorker(worker: number): number {
    const at = (kind: Kind): number => Atomics.load(this.values, worker * WIDTH + KINDS[kind]);
    return at('3') + at('2') + at('1.1');
  }

  get total(): number {
    return this.count('3') + this.count('2') + this.count('1.1');
  }

  /** Forgets the connections of a worker that died. */
  reset(worker: number): void {
    this.values.fill(0, worker * WIDTH, (worker + 1) * WIDTH);
  }
}
