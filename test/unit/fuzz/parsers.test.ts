import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { findingsOf, loadTarget, targetNames } from '../../fuzz/catalogue.js';
import { fuzzRound } from '../../fuzz/fuzzer.js';
import { someBytes } from '../../fuzz/target.js';

describe.each(targetNames)('the parser of %s', async (name) => {
  const target = await loadTarget(name);

  it('survives arbitrary bytes', () => {
    fc.assert(
      fc.property(someBytes(200), (input) => void target.check(input)),
      { seed: 1, numRuns: 500 },
    );
  });

  it('survives damaged input, of which it takes some and refuses some', () => {
    const outcomes = new Map<string, number>();
    for (const seed of [1, 2]) expect(fuzzRound(target, seed, outcomes)).toBeUndefined();
    expect(outcomes.size).toBeGreaterThan(1);
  });

  it.each(findingsOf(name))('survives the finding $file', ({ input }) => {
    expect(() => target.check(input)).not.toThrow();
  });
});

it('finds a planted fault, and shrinks its input', () => {
  const check = (input: Buffer) => {
    if (input.includes(0xff)) throw new Error('planted');
    return 'fine';
  };
  const finding = fuzzRound({ inputs: fc.constant(Buffer.from('harmless input')), check }, 1, new Map());
  expect(finding?.input).toEqual(Buffer.of(0xff));
});
