/** Shared layout: for each direction, its tokens in bytes and the time of its last refill; then the rate. */
const WORDS = 4;
const RATE_OFFSET = WORDS * Int32Array.BYTES_PER_ELEMENT;
/** A bucket holds a tenth of a second, and at least the largest packet. */
const BURST_SECONDS = 0.1;
const MIN_BURST = 65_536;
const MAX_BURST = 2 ** 29;

export const TO_TARGET = 0;
export const TO_CLIENT = 2;
type Side = typeof TO_TARGET | typeof TO_CLIENT;

/** One identity's token buckets, in memory that all workers share. */
export class Bandwidth {
  private readonly words: Int32Array;
  private readonly bytesPerMs: number;
  private readonly burst: number;

  /** `clock` gives milliseconds that all threads agree on. */
  constructor(
    memory: SharedArrayBuffer,
    private readonly clock: () => number,
  ) {
    this.words = new Int32Array(memory, 0, WORDS);
    this.bytesPerMs = new Float64Array(memory, RATE_OFFSET)[0]! / 8000;
    this.burst = Math.min(Math.max(this.bytesPerMs * 1000 * BURST_SECONDS, MIN_BURST), MAX_BURST);
  }

  static allocate(bitsPerSecond: number): SharedArrayBuffer {
    const memory = new SharedArrayBuffer(RATE_OFFSET + Float64Array.BYTES_PER_ELEMENT);
    new Float64Array(memory, RATE_OFFSET)[0] = bitsPerSecond;
    return memory;
  }

  /** For a packet: takes its bytes only if they are there. */
  take(side: Side, bytes: number): boolean {
    if (this.refill(side) < bytes) return false;
    Atomics.sub(this.words, side, bytes);
    return true;
  }

  /** For a stream: takes the bytes on credit, and returns the milliseconds until that is repaid. */
  charge(side: Side, bytes: number): number {
    this.refill(side);
    return Math.max(0, (bytes - Atomics.sub(this.words, side, bytes)) / this.bytesPerMs);
  }

  private refill(side: Side): number {
    const { words } = this;
    const time = this.clock() | 0;
    const last = Atomics.load(words, side + 1);
    const elapsed = (time - last) | 0;
    // Another worker's timestamp may be slightly ahead. A longer step back means that the clock jumped, and
    // counts as elapsed time.
    const stale = elapsed > 0 || elapsed < -1000;
    // Several workers may see the same elapsed time. Only the one that wins the exchange adds its tokens.
    if (stale && Atomics.compareExchange(words, side + 1, last, time) === last) {
      const earned = Math.abs(elapsed) * this.bytesPerMs;
      Atomics.add(words, side, Math.round(Math.min(earned, this.burst - Atomics.load(words, side))));
    }
    return Atomics.load(words, side);
  }
}
