/** Structure-aware mutation: generate inputs that a parser takes, damage them, and check what it does. */
import fc from 'fast-check';
import { mutate } from './mutate.js';
import { randomIntegers, type Target } from './target.js';

const INPUTS_PER_ROUND = 20;
const MUTANTS_PER_INPUT = 50;

export interface Finding {
  input: Buffer;
  error: unknown;
}

function failure(target: Target, input: Buffer): Finding | undefined {
  try {
    target.check(input);
    return undefined;
  } catch (error) {
    return { input, error };
  }
}

/** Cuts out ever smaller runs of bytes for as long as the check still fails. */
function shrink(target: Target, finding: Finding): Finding {
  for (let span = finding.input.length >> 1; span > 0; span >>= 1) {
    for (let at = finding.input.length - span; at >= 0; at -= span) {
      const { input } = finding;
      finding = failure(target, Buffer.concat([input.subarray(0, at), input.subarray(at + span)])) ?? finding;
    }
  }
  return finding;
}

/** About a thousand executions, all decided by `seed`. Adds their outcomes to `outcomes`. */
export function fuzzRound(target: Target, seed: number, outcomes: Map<string, number>): Finding | undefined {
  const inputs = fc.sample(target.inputs, { seed, numRuns: INPUTS_PER_ROUND });
  const random = randomIntegers(Math.imul(seed, 0x9e3779b1));
  for (const original of inputs) {
    for (let i = 0; i <= MUTANTS_PER_INPUT; i++) {
      const input = i === 0 ? original : mutate(original, inputs[random(inputs.length)]!, random);
      try {
        const outcome = target.check(input);
        outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
      } catch (error) {
        return shrink(target, { input, error });
      }
    }
  }
  return undefined;
}
