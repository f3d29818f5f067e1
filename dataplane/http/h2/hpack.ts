/** HPACK (RFC 7541). We decode all of it, and encode without the dynamic table. */
import { MalformedError } from '../../wire/malformed.js';
import { FieldReader } from '../../wire/varint.js';
import {
  fieldSize,
  readInteger,
  readString,
  SECRET_FIELDS,
  writeInteger,
  writeString,
  type FieldLine,
} from '../header-coding/field-line.js';

/** The initial SETTINGS_HEADER_TABLE_SIZE, which we leave as it is. */
const TABLE_CAPACITY = 4096;

// The first bits of each representation (section 6).
const INDEXED = 0x80;
const TO_INDEX = 0x40;
const SIZE_UPDATE = 0x20;
const NEVER_INDEXED = 0x10;

const entries = (name: string, ...values: string[]): FieldLine[] => values.map((value) => [name, value]);
const names = (list: string): FieldLine[] => list.split(/\s+/).map((name) => [name, '']);

/** Appendix A, from index 1. */
const STATIC_TABLE: readonly FieldLine[] = [
  ...names(':authority'),
  ...entries(':method', 'GET', 'POST'),
  ...entries(':path', '/', '/index.html'),
  ...entries(':scheme', 'http', 'https'),
  ...entries(':status', '200', '204', '206', '304', '400', '404', '500'),
  ...names('accept-charset'),
  ...entries('accept-encoding', 'gzip, deflate'),
  ...names(`accept-language accept-ranges accept access-control-allow-origin age allow authorization
    cache-control content-disposition content-encoding content-language content-length content-location
    content-range content-type cookie date etag expect expires from host if-match if-modified-since
    if-none-match if-range if-unmodified-since last-modified link location max-forwards proxy-authenticate
    proxy-authorization range referer refresh retry-after server set-cookie strict-transport-security
    transfer-encoding user-agent vary via www-authenticate`),
];

/** Every block sets the table's size to 0, which suits whatever capacity the peer has announced. */
export function encodeHeaderBlock(fields: readonly Readonly<FieldLine>[]): Buffer {
  const out = [SIZE_UPDATE];
  for (const [name, value] of fields) {
    const exact = STATIC_TABLE.findIndex((entry) => entry[0] === name && entry[1] === value) + 1;
    if (exact > 0) {
      writeInteger(out, INDEXED, 7, exact);
      continue;
    }
    const named = STATIC_TABLE.findIndex((entry) => entry[0] === name) + 1;
    writeInteger(out, SECRET_FIELDS.has(name) ? NEVER_INDEXED : 0, 4, named);
    if (named === 0) writeString(out, 0, 7, name);
    writeString(out, 0, 7, value);
  }
  return Buffer.from(out);
}

export class HeaderBlockDecoder {
  /** Newest first. It has at most 128 entries. */
  private readonly table: FieldLine[] = [];
  private size = 0;
  private capacity = TABLE_CAPACITY;

  /**
   * Undefined if the fields are over `maxSize`. The block is still read to its end, since later ones
   * depend on what it adds to the table. After a MalformedError the decoder is useless.
   */
  decode(block: Buffer, maxSize: number): FieldLine[] | undefined {
    const reader = new FieldReader(block, 'an HPACK block');
    const fields: FieldLine[] = [];
    let size = 0;
    while (!reader.done) {
      const first = reader.byte();
      if ((first & (INDEXED | TO_INDEX | SIZE_UPDATE)) === SIZE_UPDATE) {
        if (size > 0) throw new MalformedError('an HPACK table size update follows a field');
        this.resize(readInteger(reader, first, 5));
        continue;
      }
      const field = first & INDEXED ? this.entry(readInteger(reader, first, 7)) : this.literal(reader, first);
      size += fieldSize(field);
      if (size <= maxSize) fields.push(field);
    }
    return size <= maxSize ? fields : undefined;
  }

  private literal(reader: FieldReader, first: number): FieldLine {
    const index = readInteger(reader, first, first & TO_INDEX ? 6 : 4);
    const name = index === 0 ? readString(reader, reader.byte(), 7) : this.entry(index)[0];
    const field: FieldLine = [name, readString(reader, reader.byte(), 7)];
    if (first & TO_INDEX) {
      this.table.unshift(field);
      this.size += fieldSize(field);
      this.resize(this.capacity);
    }
    return field;
  }

  private entry(index: number): FieldLine {
    const entry = STATIC_TABLE[index - 1] ?? this.table[index - 1 - STATIC_TABLE.length];
    if (!entry) throw new MalformedError(`the HPACK table has no entry ${index}`);
    return entry;
  }

  private resize(capacity: number): void {
    if (capacity > TABLE_CAPACITY)
      throw new MalformedError(`an HPACK table of ${capacity} bytes is too large`);
    this.capacity = capacity;
    while (this.size > capacity) this.size -= fieldSize(this.table.pop()!);
  }
}
