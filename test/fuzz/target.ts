import fc from 'fast-check';
import { MalformedError } from '../../dataplane/wire/malformed.js';

/** A parser to fuzz. */
export interface Target {
  /** Well-formed inputs, or nearly so. The fuzzer damages them. */
  readonly inputs: fc.Arbitrary<Buffer>;
  /**
   * Throws if the parser misbehaves. Returns a word for how the input fared, so that a run shows what it
   * reached. It must depend on nothing but `input`.
   */
  check(input: Buffer): string;
}

export const someBytes = (maxLength: number, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));

export const joined = (pieces: fc.Arbitrary<Buffer>, maxLength: number) =>
  fc.array(pieces, { maxLength, size: 'max' }).map((all) => Buffer.concat(all));

/** Undefined if the parser refused the input, which it may do only with a MalformedError. */
export function unlessMalformed<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof MalformedError) return undefined;
    throw error;
  }
}

/** xorshift32. The function gives integers from 0 up to, but not including, its argument. */
export function randomIntegers(seed: number): (bound: number) => number {
  let state = seed | 0 || 1;
  return (bound) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % bound;
  };
}

/** The input in pieces, cut at places that follow from its content. Each piece is a copy. */
export function inPieces(input: Buffer): Buffer[] {
  const random = randomIntegers(input.reduce((hash, byte) => Math.imul(hash, 31) + byte, 7));
  const longest = 1 << random(8);
  const pieces = [];
  for (let at = 0; at < input.length;)
    pieces.push(Buffer.from(input.subarray(at, (at += 1 + random(longest)))));
  return pieces;
}
