/** The input is decoded twice, so that the second time finds the table that the first time left. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { encodeHeaderBlock, HeaderBlockDecoder } from '../../../dataplane/http/h2/hpack.js';
import { fieldSize, writeInteger, writeString } from '../../../dataplane/http/header-coding/field-line.js';
import { anyFieldLines } from '../field-lines.js';
import { type Target, unlessMalformed } from '../target.js';

const LIMIT = 2048;

/** Our encoder never uses the dynamic table. This adds each field to it, and refers to it. */
const indexing = fc.tuple(anyFieldLines, fc.nat(4096)).map(([lines, capacity]) => {
  const out: number[] = [];
  writeInteger(out, 0x20, 5, capacity);
  lines.forEach(([name, value], i) => {
    out.push(0x40);
    writeString(out, 0, 7, name);
    writeString(out, 0, 7, value);
    writeInteger(out, 0x80, 7, 62 + (capacity % (i + 1)));
  });
  return Buffer.from(out);
});

export const target: Target = {
  inputs: fc.oneof(anyFieldLines.map(encodeHeaderBlock), indexing),
  check(input) {
    const decoder = new HeaderBlockDecoder();
    const results = unlessMalformed(() => [decoder.decode(input, LIMIT), decoder.decode(input, LIMIT)]);
    if (!results) return 'refused';
    const [lines, again] = results;
    // A block that stands alone refers only to the entries that it added itself.
    assert.deepEqual(again, lines);
    if (!lines) return 'too large';
    assert(lines.reduce((sum, line) => sum + fieldSize(line), 0) <= LIMIT);
    assert.deepEqual(decoder.decode(encodeHeaderBlock(lines), LIMIT), lines);
    return 'decoded';
  },
};
