/**
 * The integer and string encodings that HPACK (h2/hpack.ts) and QPACK (field-section.ts) share. They are pure
 * functions, for any thread. Strings are latin1.
 */
import { MalformedError } from '../../wire/malformed.js';
import type { FieldReader } from '../../wire/varint.js';
import { decodeHuffman, huffmanLength, writeHuffman } from './huffman.js';

export type FieldLine = [name: string, value: string];

/** Sent as never to be indexed, so that no intermediary compresses them (RFC 7541 section 7.1.3). */
export const SECRET_FIELDS: ReadonlySet<string> = new Set(['authorization', 'proxy-authorization']);

/** RFC 9204 section 4.1.1 asks for integers of 62 bits, which fit in nine bytes after the prefix. */
const MAX_CONTINUATION_BYTES = 9;

/** What a field counts for in a table and against a limit (RFC 7541 section 4.1). */
export function fieldSize([name, value]: Readonly<FieldLine>): number {
  return name.length + value.length + 32;
}

/** RFC 7541 section 5.1. The integer begins in the low `bits` of `first`. */
export function readInteger(reader: FieldReader, first: number, bits: number): number {
  const full = (1 << bits) - 1;
  let value = first & full;
  if (value < full) return value;
  for (let i = 0; i < MAX_CONTINUATION_BYTES; i++) {
    const byte = reader.byte();
    value += (byte & 0x7f) * 128 ** i;
    if (byte < 0x80) return value;
  }
  throw new MalformedError('an integer in a header section is too long');
}

export function writeInteger(out: number[], flags: number, bits: number, value: number): void {
  const full = (1 << bits) - 1;
  out.push(flags | Math.min(value, full));
  if (value < full) return;
  let rest = value - full;
  for (; rest >= 0x80; rest >>>= 7) out.push(0x80 | (rest & 0x7f));
  out.push(rest);
}

/** The bit above the length's `bits` says whether the string is in Huffman code (RFC 7541 section 5.2). */
export function readString(reader: FieldReader, first: number, bits: number): string {
  const bytes = reader.bytes(readInteger(reader, first, bits));
  return first & (1 << bits) ? decodeHuffman(bytes) : bytes.toString('latin1');
}

export function writeString(out: number[], flags: number, bits: number, text: string): void {
  const coded = huffmanLength(text);
  if (coded < text.length) {
    writeInteger(out, flags | (1 << bits), bits, coded);
    return writeHuffman(out, text);
  }
  writeInteger(out, flags, bits, text.length);
  for (let i = 0; i < text.length; i++) out.push(text.charCodeAt(i) & 0xff);
}
