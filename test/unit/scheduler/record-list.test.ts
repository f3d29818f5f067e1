import fc from 'fast-check';
import { expect, it } from 'vitest';
import { RecordList } from '../../../dataplane/scheduler/record-list.js';

const length = fc.oneof(
  fc.integer({ min: 1, max: 1500 }),
  fc.constantFrom(4095, 4096, 4097, 16_384, 16_385, 65_549),
);
const step = fc.record({ list: fc.nat(2), append: fc.option(length, { freq: 3 }) });

it('lists that share blocks each give back their own records, whole and in order', () => {
  const property = fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
    const lists = [0, 1, 2].map(() => ({ records: new RecordList(), expected: [] as Buffer[] }));
    const take = ({ records, expected }: (typeof lists)[number]) => {
      const record = expected.shift()!;
      const { bytes, start } = records.first!;
      records.shift(record.length);
      expect(bytes.subarray(start, start + record.length).equals(record)).toBe(true);
    };
    for (const [serial, { list, append }] of steps.entries()) {
      const { records, expected } = lists[list]!;
      if (append) {
        const { bytes, end } = records.append(append);
        bytes.fill(serial, end - append, end);
        expected.push(Buffer.alloc(append, serial));
      } else if (expected.length > 0) take(lists[list]!);
      expect(records.length).toBe(expected.reduce((sum, record) => sum + record.length, 0));
    }
    for (const list of lists) {
      while (list.expected.length > 0) take(list);
      expect(list.records.first).toBeUndefined();
    }
  });
  fc.assert(property, { seed: 9218, numRuns: 50 });
});

it('a list that fills again uses the memory that another has given up', () => {
  const fillAndEmpty = () => {
    const records = new RecordList();
    const used = new Set(Array.from({ length: 400 }, () => records.append(1200).bytes));
    while (records.length > 0) records.shift(1200);
    return used;
  };
  const before = fillAndEmpty();
  expect([...fillAndEmpty()].filter((bytes) => !before.has(bytes))).toHaveLength(0);
});
