import assert from 'node:assert/strict';
import fc from 'fast-check';
import { fieldSize } from '../../../dataplane/http/header-coding/field-line.js';
import {
  decodeFieldSection,
  encodeFieldSection,
} from '../../../dataplane/http/header-coding/field-section.js';
import { readRequestHead, readResponseHead } from '../../../dataplane/http/message-head.js';
import { anyFieldLines, messageLines } from '../field-lines.js';
import { type Target, unlessMalformed } from '../target.js';

const LIMIT = 1024;

export const target: Target = {
  inputs: fc.oneof(anyFieldLines, messageLines).map(encodeFieldSection),
  check(input) {
    const lines = unlessMalformed(() => decodeFieldSection(input, LIMIT));
    if (!lines) return 'refused';
    assert(lines.reduce((sum, line) => sum + fieldSize(line), 0) <= LIMIT);
    assert.deepEqual(decodeFieldSection(encodeFieldSection(lines), LIMIT), lines);
    const head =
      unlessMalformed(() => readRequestHead(lines)) ?? unlessMalformed(() => readResponseHead(lines));
    if (!head) return 'decoded';
    assert.doesNotMatch(Object.entries(head.fields).flat().join(), /[\0\r\n]/);
    return 'a valid head';
  },
};
