/**
 * A FIFO of variable-length records, kept in blocks from a pool that the thread's lists share. Queues grow
 * when the thread is already overloaded, so growing must be cheap: it links one more block and copies
 * nothing.
 */

/** Most lists hold a packet or two, so blocks are small until half of a large one would be filled. */
export const SMALL_BLOCK_BYTES = 4 * 1024;
const LARGE_BLOCK_BYTES = 16 * 1024;
/** The most free blocks of each size that the pool keeps. */
const MAX_SPARE_BLOCKS = 256;

/** Its records lie from `start` to `end`. */
class Block {
  readonly bytes: Buffer;
  start = 0;
  end = 0;
  next: Block | undefined = undefined;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafeSlow(size);
  }
}

const spareSmall: Block[] = [];
const spareLarge: Block[] = [];

function sparesOf(size: number): Block[] | undefined {
  return size === SMALL_BLOCK_BYTES ? spareSmall : size === LARGE_BLOCK_BYTES ? spareLarge : undefined;
}

export class RecordList {
  /** The bytes of all records. */
  length = 0;
  /** The oldest record is at its `start`. */
  first: Block | undefined = undefined;
  private last: Block | undefined = undefined;

  /** Adds a record for the caller to fill: the `length` bytes before the returned block's `end`. */
  append(length: number): Block {
    let block = this.last;
    if (!block || block.end + length > block.bytes.length) {
      const size = Math.max(
        length,
        2 * this.length >= LARGE_BLOCK_BYTES ? LARGE_BLOCK_BYTES : SMALL_BLOCK_BYTES,
      );
      block = sparesOf(size)?.pop() ?? new Block(size);
      if (this.last) this.last.next = block;
      else this.first = block;
      this.last = block;
    }
    block.end += length;
    this.length += length;
    return block;
  }

  /** Removes the oldest record, of `length` bytes. They stay readable until the next `append` to any list. */
  shift(length: number): void {
    const block = this.first!;
    this.length -= length;
    block.start += length;
    if (block.start < block.end) return;
    this.first = block.next;
    if (!this.first) this.last = undefined;
    block.start = block.end = 0;
    block.next = undefined;
    const spares = sparesOf(block.bytes.length);
    if (spares && spares.length < MAX_SPARE_BLOCKS) spares.push(block);
  }
}
