import { readVarint, varintEnd } from './varint.js';

/** What to do with a value: gather it, pass on its pieces as they come, or drop it unread. */
export type Treatment = 'whole' | 'pieces' | 'skip';

export interface TlvHandler {
  /** `whole` makes the reader allocate `length` bytes, so check the peer's length before answering it. */
  begin(type: number, length: number): Treatment;
  /** The bytes are valid only during the call. */
  onValue(type: number, bytes: Buffer, start: number, end: number): void;
}

/** The longest type and length: two variable-length integers of eight bytes. */
const MAX_HEAD = 16;

/** Reads HTTP/3 frames and capsules, which are both a type, a length and a value, split anywhere. */
export class TlvReader {
  private type = 0;
  private treatment: Treatment | undefined;
  private remaining = 0;
  /** The start of a head or of a value, when it is not all in one piece. */
  private partial: Buffer | undefined;
  private filled = 0;
  private stopped = false;

  constructor(private readonly handler: TlvHandler) {}

  /** False in the middle of an item, where a stream must not end. */
  get atBoundary(): boolean {
    return this.treatment === undefined && this.filled === 0;
  }

  /** Ignores all further input, also that of the call in progress. */
  stop(): void {
    this.stopped = true;
    this.partial = undefined;
  }

  push(bytes: Buffer, start: number, end: number): void {
    while (start < end && !this.stopped) {
      start =
        this.treatment === undefined ? this.readHead(bytes, start, end) : this.readValue(bytes, start, end);
    }
  }

  private readHead(bytes: Buffer, start: number, end: number): number {
    if (this.filled === 0) {
      const next = this.parseHead(bytes, start, end);
      if (next >= 0) return next;
    }
    const head = (this.partial ??= Buffer.allocUnsafe(MAX_HEAD));
    const had = this.filled;
    const have = had + bytes.copy(head, had, start, Math.min(end, start + MAX_HEAD - had));
    this.filled = have;
    const headEnd = this.parseHead(head, 0, have);
    return headEnd < 0 ? end : start + headEnd - had;
  }

  /** Returns where the head ends, or -1 if it is not whole. */
  private parseHead(bytes: Buffer, start: number, end: number): number {
    const lengthAt = varintEnd(bytes, start, end);
    const valueAt = lengthAt < 0 ? -1 : varintEnd(bytes, lengthAt, end);
    if (valueAt < 0) return -1;
    this.type = readVarint(bytes, start);
    this.remaining = readVarint(bytes, lengthAt);
    this.partial = undefined;
    this.filled = 0;
    this.treatment = this.handler.begin(this.type, this.remaining);
    return this.remaining === 0 && !this.stopped ? this.readValue(bytes, valueAt, valueAt) : valueAt;
  }

  private readValue(bytes: Buffer, start: number, available: number): number {
    const { treatment, type } = this;
    const end = Math.min(available, start + this.remaining);
    const needed = this.remaining;
    this.remaining -= end - start;
    if (this.remaining === 0) this.treatment = undefined;
    if (treatment === 'skip') return end;
    if (treatment === 'pieces' || (this.remaining === 0 && !this.partial)) {
      this.handler.onValue(type, bytes, start, end);
      return end;
    }
    const value = (this.partial ??= Buffer.allocUnsafe(needed));
    this.filled += bytes.copy(value, this.filled, start, end);
    if (this.remaining === 0) {
      this.partial = undefined;
      this.filled = 0;
      this.handler.onValue(type, value, 0, value.length);
    }
    return end;
  }
}
