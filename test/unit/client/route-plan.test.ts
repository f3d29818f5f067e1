import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import {
  cidrAround,
  contains,
  formatCidr,
  lastAddress,
  parseCidr,
  type Address,
  type Cidr,
} from '../../../crds/address.js';
import { cidrsOfRange, planRoutes } from '../../../dataplane/client/route-plan.js';

/** One /26, small enough to ask about every address in it. */
const BASE = parseCidr('10.0.0.0').value;
const ADDRESSES: Address[] = Array.from({ length: 64 }, (_, n) => ({ version: 4, value: BASE + BigInt(n) }));
const address = fc.constantFrom(...ADDRESSES);
const cidr = fc.tuple(address, fc.integer({ min: 26, max: 32 })).map(([a, prefix]) => cidrAround(a, prefix));

const longest = (routes: Cidr[], a: Address) =>
  Math.max(-1, ...routes.filter((r) => contains(r, a)).map((r) => r.prefix));
const plan = (...lists: [string[], string[], string[]]) =>
  planRoutes(lists[0].map(parseCidr), lists[1].map(parseCidr), lists[2].map(parseCidr)).map(formatCidr);

describe('planRoutes', () => {
  it('beats the default route without replacing it', () => {
    expect(plan(['0.0.0.0/0', '::/0'], [], [])).toEqual(['0.0.0.0/1', '128.0.0.0/1', '::/1', '8000::/1']);
  });

  it('leaves the local network alone when the proxy is on it', () => {
    expect(plan(['10.0.0.0/22'], ['10.0.1.5'], ['10.0.1.0/24'])).toEqual(['10.0.0.0/24', '10.0.2.0/23']);
  });

  it('routes as longest prefix would, never takes a proxy, and never repeats an existing route', () => {
    const lists = [
      fc.array(cidr, { maxLength: 4 }),
      fc.array(address, { maxLength: 3 }),
      fc.array(cidr, { maxLength: 4 }),
    ] as const;
    const property = fc.property(...lists, (wanted, proxies, existing) => {
      const planned = planRoutes(wanted, proxies, existing);
      for (const route of planned) expect(existing).not.toContainEqual(route);
      for (const a of ADDRESSES) {
        const [ours, theirs] = [longest(wanted, a), longest(existing, a)];
        // A tie goes to the tunnel, but one address cannot be split to win it.
        const expected =
          ours >= 0 && ours >= theirs && theirs < 32 && !proxies.some((p) => p.value === a.value);
        expect(longest(planned, a) > theirs).toBe(expected);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });
});

describe('cidrsOfRange', () => {
  it('covers exactly the range, in order', () => {
    const value = fc.bigInt(0n, (1n << 128n) - 1n);
    const property = fc.property(value, value, (a, b) => {
      const [first, last] = a <= b ? [a, b] : [b, a];
      let next = first;
      for (const piece of cidrsOfRange({ version: 6, first, last })) {
        expect(piece.value).toBe(next);
        next = lastAddress(piece).value + 1n;
      }
      expect(next).toBe(last + 1n);
    });
    fc.assert(property, { seed: 2, numRuns: 50 });
  });

  it('uses the fewest prefixes', () => {
    const range = { version: 4, first: BASE + 1n, last: BASE + 8n } as const;
    expect(cidrsOfRange(range).map(formatCidr)).toEqual([
      '10.0.0.1/32',
      '10.0.0.2/31',
      '10.0.0.4/30',
      '10.0.0.8/32',
    ]);
  });
});
