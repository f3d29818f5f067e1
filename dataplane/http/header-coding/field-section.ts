/**
 * QPACK (RFC 9204) with a dynamic table capacity of 0: a field section stands alone, so no stream ever
 * waits for another and neither side needs an encoder or decoder stream. Strings are latin1.
 */
import { MalformedError } from '../../wire/malformed.js';
import { FieldReader } from '../../wire/varint.js';
import {
  fieldSize,
  readInteger,
  readString,
  SECRET_FIELDS,
  writeInteger,
  writeString,
} from './field-line.js';
import type { FieldLine } from './field-line.js';
import { STATIC_TABLE } from './static-table.js';

export class FieldSectionTooLargeError extends MalformedError {}

// The first bits of each kind of field line (section 4.5), and its flag for the static table.
const INDEXED = 0x80;
const INDEXED_STATIC = 0x40;
const NAME_REFERENCE = 0x40;
const NAME_REFERENCE_STATIC = 0x10;
const LITERAL_NAME = 0x20;
const NAME_REFERENCE_NEVER_INDEXED = 0x20;
const LITERAL_NAME_NEVER_INDEXED = 0x10;

/** For each name of the static table: its first index, and the index of each of its values. */
const STATIC_NAMES = new Map<string, { first: number; values: Map<string, number> }>();
for (const [index, [name, value]] of STATIC_TABLE.entries()) {
  if (!STATIC_NAMES.has(name)) STATIC_NAMES.set(name, { first: index, values: new Map() });
  STATIC_NAMES.get(name)!.values.set(value, index);
}

export function encodeFieldSection(fields: readonly (readonly [string, string])[]): Buffer {
  const out = [0, 0]; // Required Insert Count and Base
  for (const [name, value] of fields) {
    const named = STATIC_NAMES.get(name);
    const exact = named?.values.get(value);
    if (exact !== undefined) {
      writeInteger(out, INDEXED | INDEXED_STATIC, 6, exact);
      continue;
    }
    const secret = SECRET_FIELDS.has(name);
    if (named) {
      const flags = NAME_REFERENCE | NAME_REFERENCE_STATIC | (secret ? NAME_REFERENCE_NEVER_INDEXED : 0);
      writeInteger(out, flags, 4, named.first);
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
    size += fieldSize(field);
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
