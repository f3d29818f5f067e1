/**
 * QPACK (RFC 9204) with a dynamic table capacity of 0: a field section stands alone, so no stream ever
 * waits for another and neither side needs an encoder or decoder stream. Strings are latin1.
 */
import { MalformedError } from '../../wire/malformed.js';
import { FieldReader } from '../../wire/varint.js';
import { decodeHuffman, encodeHuffman } from './huffman.js';
import { STATIC_TABLE } from './static-table.js';

export type FieldLine = [name: string, value: string];

export class FieldSectionTooLargeError extends MalformedError {}

/** What a field costs beside its name and value (RFC 9114 section 4.2.2). */
export const FIELD_OVERHEAD = 32;

/** Section 4.1.1 asks for integers of 62 bits, which fit in nine bytes after the prefix. */
const MAX_CONTINUATION_BYTES = 9;

// The first bits of each kind of field line (section 4.5), and its flag for the static table.
const INDEXED = 0x80;
const INDEXED_STATIC = 0x40;
const NAME_REFERENCE = 0x40;
const NAME_REFERENCE_STATIC = 0x10;
const LITERAL_NAME = 0x20;

/** Asks intermediaries never to put these values in a table (section 7.1.3). */
const SECRET_FIELDS = new Set(['authorization', 'proxy-authorization']);
const NAME_REFERENCE_NEVER_INDEXED = 0x20;
const LITERAL_NAME_NEVER_INDEXED = 0x10;

export function encodeFieldSection(fields: readonly (readonly [string, string])[]): Buffer {
  const out = [0, 0]; // Required Insert Count and Base
  for (const [name, value] of fields) {
    const exact = STATIC_TABLE.findIndex((entry) => entry[0] === name && entry[1] === value);
    if (exact >= 0) {
      writeInteger(out, INDEXED | INDEXED_STATIC, 6, exact);
      continue;
    }
    const secret = SECRET_FIELDS.has(name);
    const named = STATIC_TABLE.findIndex((entry) => entry[0] === name);
    if (named >= 0) {
      const flags = NAME_REFERENCE | NAME_REFERENCE_STATIC | (secret ? NAME_REFERENCE_NEVER_INDEXED : 0);
      writeInteger(out, flags, 4, named);
    } else {
      writeString(out, LITERAL_NAME | (secret ? LITERAL_NAME_NEVER_INDEXED : 0), 3, name);
    }
    writeString(out, 0, 7, value);
  }
  return Buffer.from(out);
}

/** `maxSize` limits the decoded size, counted as SETTINGS_MAX_FIELD_SECTION_SIZE counts it. */
export function decodeFieldSection(bytes: Buffer, maxSize: number): FieldLine[] {
  const reader = new FieldReader(bytes, 'a QPACK field section');
  if (readInteger(reader, reader.byte(), 8) !== 0) throw dynamicReference();
  const base = reader.byte();
  // With a Required Insert Count of 0, a sign bit would make the Base negative (section 4.5.1.2).
  if (base & 0x80) throw new MalformedError('a QPACK field section has a negative Base');
  readInteger(reader, base, 7);

  const fields: FieldLine[] = [];
  let size = 0;
  while (!reader.done) {
    const field = readFieldLine(reader);
    size += field[0].length + field[1].length + FIELD_OVERHEAD;
    if (size > maxSize) throw new FieldSectionTooLargeError(`the header section is over ${maxSize} bytes`);
    fields.push(field);
  }
  return fields;
}

function readFieldLine(reader: FieldReader): FieldLine {
  const first = reader.byte();
  if (first & INDEXED) {
    if (!(first & INDEXED_STATIC)) throw dynamicReference();
    return [...staticEntry(readInteger(reader, first, 6))];
  }
  if (first & NAME_REFERENCE) {
    if (!(first & NAME_REFERENCE_STATIC)) throw dynamicReference();
    return [staticEntry(readInteger(reader, first, 4))[0], readString(reader, reader.byte(), 7)];
  }
  if (first & LITERAL_NAME) return [readString(reader, first, 3), readString(reader, reader.byte(), 7)];
  throw dynamicReference();
}

function dynamicReference(): MalformedError {
  return new MalformedError('a QPACK field section uses the dynamic table, whose capacity is 0');
}

function staticEntry(index: number): readonly [string, string] {
  const entry = STATIC_TABLE[index];
  if (!entry) throw new MalformedError(`the QPACK static table has no entry ${index}`);
  return entry;
}

/** RFC 7541 section 5.1. The integer begins in the low `bits` of `first`. */
function readInteger(reader: FieldReader, first: number, bits: number): number {
  const full = (1 << bits) - 1;
  let value = first & full;
  if (value < full) return value;
  for (let i = 0; i < MAX_CONTINUATION_BYTES; i++) {
    const byte = reader.byte();
    value += (byte & 0x7f) * 128 ** i;
    if (byte < 0x80) return value;
  }
  throw new MalformedError('a QPACK integer is too long');
}

function writeInteger(out: number[], flags: number, bits: number, value: number): void {
  const full = (1 << bits) - 1;
  out.push(flags | Math.min(value, full));
  if (value < full) return;
  let rest = value - full;
  for (; rest >= 0x80; rest >>>= 7) out.push(0x80 | (rest & 0x7f));
  out.push(rest);
}

/** The bit above the length's `bits` says whether the string is in Huffman code (section 4.1.2). */
function readString(reader: FieldReader, first: number, bits: number): string {
  const bytes = reader.bytes(readInteger(reader, first, bits));
  return (first & (1 << bits) ? decodeHuffman(bytes) : bytes).toString('latin1');
}

function writeString(out: number[], flags: number, bits: number, text: string): void {
  const plain = Buffer.from(text, 'latin1');
  const coded = encodeHuffman(plain);
  const bytes = coded.length < plain.length ? coded : plain;
  writeInteger(out, bytes === coded ? flags | (1 << bits) : flags, bits, bytes.length);
  for (const byte of bytes) out.push(byte);
}
