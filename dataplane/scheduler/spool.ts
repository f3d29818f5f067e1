const FIRST_CAPACITY = 4096;
const NOTHING = Buffer.alloc(0);

/** Bytes in order of arrival, in one buffer that grows on demand, so that queueing allocates no object. */
export class Spool {
  bytes = NOTHING;
  start = 0;
  end = 0;
  private used = false;

  get length(): number {
    return this.end - this.start;
  }

  /** Adds `length` bytes for the caller to fill, and returns where they start. */
  append(length: number): number {
    if (this.end + length > this.bytes.length) {
      const needed = this.length + length;
      const roomy = 2 * needed <= this.bytes.length;
      const bytes = roomy ? this.bytes : Buffer.allocUnsafeSlow(Math.max(2 * needed, FIRST_CAPACITY));
      this.end = this.bytes.copy(bytes, 0, this.start, this.end);
      this.start = 0;
      this.bytes = bytes;
    }
    this.used = true;
    this.end += length;
    return this.end - length;
  }

  /** The bytes stay readable until the next `append`. */
  consume(length: number): void {
    this.start += length;
    if (this.start === this.end) this.start = this.end = 0;
  }

  /**
   * Frees the buffer only if it has been unused since the last call, because reallocating it often causes
   * full garbage collections.
   */
  trim(): void {
    if (this.length === 0 && !this.used) this.bytes = NOTHING;
    this.used = false;
  }
}
