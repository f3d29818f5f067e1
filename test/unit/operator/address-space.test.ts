import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { blockName } from '../../../crds/address-block.js';
import { cidrAround, cidrSize, formatCidr, overlaps, parseCidr, type Cidr } from '../../../crds/address.js';
import { objectName } from '../../../crds/fields.js';
import { AddressSpace, nest } from '../../../operator/world/address-space.js';

const SEEDED = { seed: 6, numRuns: 1000 };

/** Within 256 addresses at the bottom or the top of either family, so that they often meet. */
const smallCidr = fc
  .record({
    version: fc.constantFrom(4 as const, 6 as const),
    top: fc.boolean(),
    offset: fc.nat(255),
    hostBits: fc.nat(8),
  })
  .map(({ version, top, offset, hostBits }) => {
    const bits = version === 4 ? 32 : 128;
    return cidrAround(
      { version, value: (top ? (1n << BigInt(bits)) - 256n : 0n) + BigInt(offset) },
      bits - hostBits,
    );
  });

/** Tries every block of the range in turn, against everything taken. */
function slowFindFree(taken: Cidr[], range: Cidr, prefix: number): Cidr | undefined {
  const first = { ...range, prefix: Math.max(prefix, range.prefix) };
  for (let value = range.value; value < range.value + cidrSize(range); value += cidrSize(first)) {
    if (!taken.some((cidr) => overlaps(cidr, { ...first, value }))) return { ...first, value };
  }
  return undefined;
}

describe('the block allocator', () => {
  test('agrees with a slow model', () => {
    const request = fc.record({
      range: smallCidr,
      hostBits: fc.nat(6),
      repeats: fc.integer({ min: 1, max: 5 }),
    });
    const property = fc.property(
      fc.array(smallCidr, { maxLength: 12 }),
      fc.array(request, { maxLength: 20 }),
      (initial, requests) => {
        const [space, taken] = [new AddressSpace(initial), [...initial]];
        for (const { range, hostBits, repeats } of requests) {
          const prefix = (range.version === 4 ? 32 : 128) - hostBits;
          for (let i = 0; i < repeats; i++) {
            const block = space.findFree(range, prefix);
            expect(block).toEqual(slowFindFree(taken, range, prefix));
            if (!block) break;
            space.take(block);
            taken.push(block);
          }
        }
      },
    );
    fc.assert(property, SEEDED);
  });

  test('steps over a taken half of a /48 without walking it', () => {
    const space = new AddressSpace([parseCidr('fd00::/49')]);
    expect(formatCidr(space.findFree(parseCidr('fd00::/48'), 120)!)).toBe('fd00:0:0:8000::/120');
  });

  test('groups exactly the CIDRs that overlap another', () => {
    const property = fc.property(fc.array(smallCidr, { maxLength: 12 }), (cidrs) => {
      const grouped = new Set(
        nest(cidrs, (cidr) => cidr).flatMap((group) => (group.length > 1 ? group : [])),
      );
      const overlapping = cidrs.filter((cidr) =>
        cidrs.some((other) => other !== cidr && overlaps(cidr, other)),
      );
      expect(cidrs.filter((cidr) => grouped.has(cidr))).toEqual(overlapping);
    });
    fc.assert(property, SEEDED);
  });

  test('gives each CIDR a valid name of its own', () => {
    const property = fc.property(smallCidr, smallCidr, (a, b) => {
      expect(objectName.safeParse(blockName(a)).success).toBe(true);
      expect(blockName(a) === blockName(b)).toBe(formatCidr(a) === formatCidr(b));
    });
    fc.assert(property, SEEDED);
  });
});
