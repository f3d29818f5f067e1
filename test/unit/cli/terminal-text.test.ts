import fc from 'fast-check';
import { expect, it } from 'vitest';
import { parse } from 'yaml';
import { formatTable, printable } from '../../../dataplane/base/terminal-text.js';
import {
  formatReport,
  FEATURES,
  judge,
  no,
  yes,
  type Findings,
} from '../../../dataplane/client/check/findings.js';
import { serialize } from '../../../operator/kubectl/output.js';

const HOSTILE = 'a\x1b[2J\r\n\u009b\u202e\u2028\u{e0041}z';
const STEERS = /(?!\n)[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/u;

it('spells out what would steer a terminal, and leaves other text alone', () => {
  expect(printable(HOSTILE)).toBe('a\\u001b[2J\\u000d\\u000a\\u009b\\u202e\\u2028\\udb40\\udc41z');
  expect(printable('Zoë 東京')).toBe('Zoë 東京');
});

it('keeps a table to one line for each row', () => {
  expect(
    formatTable([
      ['A', 'B'],
      ['x\ny', 'z'],
    ]),
  ).toBe('A          B\nx\\u000ay   z\n');
});

it("prints a proxy's own words as text", () => {
  const findings = Object.fromEntries(
    FEATURES.map((name) => [name, name === 'connection' ? yes('') : no(HOSTILE, HOSTILE)]),
  );
  const text = formatReport(judge('proxy.test', { '3': findings as Findings }, []));
  expect(text).toContain(`UDP: ${printable(HOSTILE)}.`);
  expect(text).not.toMatch(STEERS);
});

it.each(['json', 'yaml'] as const)('writes %s that is safe to print and reads back the same', (format) => {
  const unit = fc.oneof(
    fc.constantFrom(...HOSTILE, ...' :#"\'\\'),
    fc.string({ unit: 'binary', maxLength: 1 }),
  );
  const property = fc.property(fc.string({ unit }), (text) => {
    const printed = serialize({ items: [{ text }] }, format);
    expect(printed).not.toMatch(STEERS);
    expect(format === 'json' ? JSON.parse(printed) : parse(printed)).toEqual({ items: [{ text }] });
  });
  fc.assert(property, { seed: 3, numRuns: 500 });
});
