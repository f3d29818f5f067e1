import fc from 'fast-check';
import type { FieldLine } from '../../dataplane/http/header-coding/field-line.js';
import { STATIC_TABLE } from '../../dataplane/http/header-coding/static-table.js';
import { someBytes } from './target.js';

const text = fc.oneof(
  fc.string({ maxLength: 20 }),
  someBytes(12).map((bytes) => bytes.toString('latin1')),
  fc.nat(300).map((length) => 'e'.repeat(length)),
);
const known = fc.constantFrom(...STATIC_TABLE).map(([name, value]): FieldLine => [name, value]);

export const anyFieldLines: fc.Arbitrary<FieldLine[]> = fc.array(
  fc.oneof(
    known,
    fc.tuple(
      known.map(([name]) => name),
      text,
    ),
    fc.tuple(text, text),
  ),
  { maxLength: 8 },
);

export const CONNECT_UDP: FieldLine[] = [
  [':method', 'CONNECT'],
  [':protocol', 'connect-udp'],
  [':scheme', 'https'],
  [':authority', 'a'],
  [':path', '/'],
];

/** Mostly valid requests and responses. */
export const messageLines: fc.Arbitrary<FieldLine[]> = fc.oneof(
  { weight: 5, arbitrary: fc.constant(CONNECT_UDP) },
  {
    weight: 2,
    arbitrary: fc.constant<FieldLine[]>([
      [':method', 'CONNECT'],
      [':authority', 'a:1'],
      ['priority', 'u=1'],
    ]),
  },
  {
    weight: 4,
    arbitrary: fc
      .constantFrom('200', '200', '103', '403')
      .map((status): FieldLine[] => [[':status', status]]),
  },
  anyFieldLines,
);
