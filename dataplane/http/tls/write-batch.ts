/**
 * Gathers what a socket is to send into one write for each turn of the event loop. A write costs a system
 * call, a wake-up and a TLS record whatever its size, and a capsule is small.
 */
export interface ByteSink {
  write(chunk: Buffer, done: () => void): unknown;
}

const SMALLEST_BITS = 11;
const LARGEST_POOLED_BITS = 20;
/**
 * The most bytes pooled for each buffer size. It covers the sockets that write in one turn; an idle socket
 * holds no buffer.
 */
const POOLED_BYTES = 2 * 1024 * 1024;

const EMPTY = Buffer.alloc(0);
const pools = Array.from({ length: LARGEST_POOLED_BITS + 1 }, (): Buffer[] => []);
const sizeBits = (size: number): number => Math.max(SMALLEST_BITS, 32 - Math.clz32(size - 1));

function takeBuffer(size: number): Buffer {
  return pools[sizeBits(size)]?.pop() ?? Buffer.allocUnsafeSlow(2 ** sizeBits(size));
}

function giveBack(buffer: Buffer): void {
  const pool = buffer === EMPTY ? undefined : pools[sizeBits(buffer.length)];
  if (pool && pool.length * buffer.length < POOLED_BYTES) pool.push(buffer);
}

const due = new Set<WriteBatch>();
let flushScheduled = false;

function flushDue(): void {
  for (const batch of due) batch.flush();
  flushScheduled = false;
}

export class WriteBatch {
  /** The next write is `bytes` up to `length`. Its owner may still change it in place. */
  bytes: Buffer = EMPTY;
  length = 0;
  /** The size of the write that the socket has not finished, or 0. */
  inFlight = 0;

  private inFlightBuffer: Buffer = EMPTY;
  /** The next write is likely to be as large as the last, so it need not grow by copying. */
  private expected = 1;
  private finished = false;
  private held = false;

  constructor(
    private readonly sink: ByteSink,
    private readonly onWritten: (size: number) => void,
  ) {}

  /** Adds `size` bytes for the caller to fill in, and returns where they begin. */
  reserve(size: number): number {
    const at = this.length;
    if (at === 0) this.schedule();
    if (at + size > this.bytes.length) {
      const larger = takeBuffer(Math.max(at + size, this.expected));
      this.bytes.copy(larger, 0, 0, at);
      giveBack(this.bytes);
      this.bytes = larger;
    }
    this.length += size;
    return at;
  }

  append(bytes: Buffer, start: number, end: number): void {
    const at = this.reserve(end - start);
    bytes.copy(this.bytes, at, start, end);
  }

  /** Writes now, unless the socket is busy; then it follows the write in flight. */
  flush(): void {
    due.delete(this);
    if (this.inFlight === 0 && !this.held) this.write();
  }

  /** Writes nothing until `release` or `finish`. */
  hold(): void {
    this.held = true;
  }

  /** Unless `keep` is true, what was gathered is dropped. */
  release(keep: boolean): void {
    this.held = false;
    if (keep) this.schedule();
    else this.length = 0;
  }

  /** Gives the socket what is gathered, so that it can be ended. Whatever is appended later is dropped. */
  finish(): void {
    if (this.finished) return;
    this.finished = true;
    // The socket queues this write behind the one in flight. Its buffer is left to the collector.
    if (this.length > 0) this.sink.write(this.bytes.subarray(0, this.length), () => this.onWritten(0));
    this.bytes = EMPTY;
    this.length = 0;
  }

  private schedule(): void {
    due.add(this);
    if (!flushScheduled) setImmediate(flushDue);
    flushScheduled = true;
  }

  private write(): void {
    const { bytes, length } = this;
    if (length === 0) return;
    this.bytes = EMPTY;
    this.length = 0;
    if (this.finished) return giveBack(bytes);
    this.inFlightBuffer = bytes;
    this.inFlight = this.expected = length;
    this.sink.write(bytes.subarray(0, length), this.written);
  }

  private readonly written = (): void => {
    const size = this.inFlight;
    giveBack(this.inFlightBuffer);
    this.inFlightBuffer = EMPTY;
    this.inFlight = 0;
    if (this.length > 0) this.schedule();
    this.onWritten(size);
  };
}
