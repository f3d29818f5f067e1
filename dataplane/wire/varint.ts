/**
 * QUIC's variable-length integers (RFC 9000 section 16).
 * Values past 2^53 lose precision, but no ID in use is that large.
 */
import { MalformedError } from './malformed.js';

/** The length of the integer that begins with this byte. */
export function varintLengthAt(bytes: Uint8Array, at: number): number {
  return 1 << (bytes[at]! >> 6);
}

/** Where the integer at `at` ends, or -1 if it is not whole before `end`. */
export function varintEnd(bytes: Uint8Array, at: number, end: number): number {
  if (at >= end) return -1;
  const next = at + varintLengthAt(bytes, at);
  return next <= end ? next : -1;
}

/** The caller has checked that the integer is whole. */
export function readVarint(bytes: Uint8Array, at: number): number {
  let value = bytes[at]! & 0x3f;
  for (let i = at + 1, end = at + varintLengthAt(bytes, at); i < end; i++) value = value * 256 + bytes[i]!;
  return value;
}

export function varintLength(value: number): number {
  return value < 0x40 ? 1 : value < 0x4000 ? 2 : value < 0x4000_0000 ? 4 : 8;
}

/** Writes the shortest form, which some clients insist on, and returns where it ends. */
export function writeVarint(bytes: Uint8Array, at: number, value: number): number {
  if (value < 0x40) {
    bytes[at] = value;
    return at + 1;
  }
  const length = varintLength(value);
  for (let i = length - 1, rest = value; i >= 0; i--, rest = Math.floor(rest / 256))
    bytes[at + i] = rest % 256;
  bytes[at]! |= (31 - Math.clz32(length)) << 6;
  return at + length;
}

export function encodeVarints(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(values.reduce((sum, value) => sum + varintLength(value), 0));
  values.reduce((at, value) => writeVarint(bytes, at, value), 0);
  return bytes;
}

/** Reads the fields of a complete message, off the packet path. */
export class FieldReader {
  private at = 0;

  constructor(
    private readonly source: Buffer,
    private readonly what: string,
  ) {}

  get done(): boolean {
    return this.at >= this.source.length;
  }

  varint(): number {
    return readVarint(this.source, this.take(this.done ? 1 : varintLengthAt(this.source, this.at)));
  }

  byte(): number {
    return this.source[this.take(1)]!;
  }

  bytes(length: number): Buffer {
    return this.source.subarray(this.take(length), this.at);
  }

  rest(): Buffer {
    return this.bytes(this.source.length - this.at);
  }

  /** Returns where the next `length` bytes begin, and moves past them. */
  private take(length: number): number {
    if (this.at + length > this.source.length) throw new MalformedError(`${this.what} is cut short`);
    this.at += length;
    return this.at - length;
  }
}
