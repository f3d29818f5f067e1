import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { formatCidr, parseCidr, type Cidr } from '../../../../crds/address.js';
import {
  GRACE_MS,
  LeaseAllocator,
  MAX_KEPT_LEASES,
  type Lease,
} from '../../../../dataplane/proxy/control/leases/lease-allocator.js';
import { retiredBlocks } from '../../../../dataplane/proxy/control/leases/retired-blocks.js';

const block = (cidr: string, draining = false) =>
  ({ id: cidr, cidr, pool: 'p', egress: 'Routed', draining }) as const;

function allocatorOf(...cidrs: string[]): LeaseAllocator {
  const allocator = new LeaseAllocator();
  allocator.setBlocks(cidrs.map((cidr) => block(cidr)));
  return allocator;
}

const shown = (lease: Lease | string | undefined) =>
  typeof lease === 'object' ? formatCidr(lease.cidr) : lease;

describe('the lease allocator', () => {
  it('keeps a released address for its identity until the grace period ends', () => {
    const allocator = allocatorOf('10.0.0.0/30');
    const lease = allocator.lease('alice', 4, 32, 0)!;
    allocator.release(lease, 0);
    expect(shown(allocator.lease('bob', 4, 32, 1))).toBe('10.0.0.1/32');
    expect(allocator.claim('bob', lease.cidr, GRACE_MS - 1)).toBe('in-use');
    const again = allocator.claim('alice', lease.cidr, GRACE_MS - 1) as Lease;
    expect(shown(again)).toBe('10.0.0.0/32');
    allocator.release(again, GRACE_MS);
    expect(shown(allocator.claim('bob', lease.cidr, 2 * GRACE_MS))).toBe('10.0.0.0/32');
  });

  it('forgets the oldest kept address past their limit', () => {
    const allocator = allocatorOf('fd00::/48');
    const churn = () => allocator.release(allocator.lease('alice', 6, 128, 0)!, 0);
    for (let i = 0; i < MAX_KEPT_LEASES; i++) churn();
    expect(allocator.claim('bob', parseCidr('fd00::'), 0)).toBe('in-use');
    churn();
    expect(allocator.status(0)[0]!.leased).toBe(String(MAX_KEPT_LEASES));
    expect(shown(allocator.claim('bob', parseCidr('fd00::'), 0))).toBe('fd00::/128');
  });

  it('counts ranges of a /48 exactly', () => {
    const allocator = allocatorOf('fd00::/48');
    const leases = [128, 64, 128].map((prefix) => shown(allocator.lease('alice', 6, prefix, 0)));
    expect(leases).toEqual(['fd00::/128', 'fd00:0:0:1::/64', 'fd00::1/128']);
    expect(allocator.status(0)[0]!.leased).toBe(String(2n ** 64n + 2n));
  });

  it('ignores a block that overlaps one that it has', () => {
    const allocator = allocatorOf('10.0.0.0/32');
    allocator.lease('alice', 4, 32, 0);
    expect(allocator.setBlocks([block('10.0.0.0/24'), block('10.0.0.0/32'), block('10.0.0.0/32')])).toEqual(
      [],
    );
    expect(allocator.lease('bob', 4, 32, 0)).toBeUndefined();
  });

  it('moves leases through an edit of pools that are all its own', () => {
    const allocator = allocatorOf('10.0.0.0/24');
    const leases = ['10.0.0.0', '10.0.0.200'].map(
      (text) => allocator.claim('alice', parseCidr(text), 0) as Lease,
    );
    const next = [block('10.0.0.0/31')];
    expect(
      allocator.setBlocks([...next, ...retiredBlocks(leases, [block('10.0.0.0/24')], next)], true),
    ).toEqual([]);
    expect(leases.map((lease) => lease.block)).toEqual(['10.0.0.0/31', '10.0.0.200/32']);
    allocator.release(leases[1]!, 0);
    expect([1, 2].map(() => shown(allocator.lease('bob', 4, 32, 0)))).toEqual(['10.0.0.1/32', undefined]);
  });

  it('agrees with a table of every address', () => {
    const BASE = 0x0a000000;
    const identity = fc.constantFrom('alice', 'bob');
    const prefix = fc.constantFrom(32, 32, 32, 31, 30, 29, 28);
    const step = fc.oneof(
      { weight: 5, arbitrary: fc.record({ lease: prefix, identity }) },
      { weight: 3, arbitrary: fc.record({ claim: fc.nat(31), prefix, identity }) },
      { weight: 4, arbitrary: fc.record({ release: fc.nat() }) },
      { weight: 1, arbitrary: fc.record({ wait: fc.nat(GRACE_MS) }) },
      {
        weight: 1,
        arbitrary: fc.record({
          blocks: fc.shuffledSubarray([0, 8, 16], { minLength: 1 }),
          draining: fc.constantFrom(0, 8, 99),
        }),
      },
    );
    type Entry = { first: number; size: number; identity: string; lease?: Lease; until?: number };

    const property = fc.property(fc.array(step, { minLength: 40, maxLength: 100 }), (steps) => {
      const allocator = allocatorOf('10.0.0.0/29');
      let [now, blocks, draining] = [0, [0], 99];
      /** Kept entries are in the order of their release. */
      let entries: Entry[] = [];
      const touching = (first: number, size: number) =>
        entries.filter((e) => e.first < first + size && first < e.first + e.size);
      const cidrOf = (first: number, size: number): Cidr => ({
        version: 4,
        value: BigInt(BASE + first),
        prefix: 32 - Math.log2(size),
      });
      const freeIn = (starts: number[], size: number) =>
        starts
          .flatMap((start) => [...Array(8).keys()].map((n) => start + n))
          .find((n) => size <= 8 && n % size === 0 && !touching(n, size).length);

      for (const each of steps) {
        if ('lease' in each) {
          const size = 2 ** (32 - each.lease);
          const open = blocks.filter((start) => start !== draining);
          let first = freeIn(open, size);
          const victim = entries.find((e) => !e.lease && e.size >= size && open.includes(e.first & ~7));
          if (first === undefined && victim) {
            entries = entries.filter((e) => e !== victim);
            first = freeIn(open, size);
          }
          const lease = allocator.lease(each.identity, 4, each.lease, now);
          expect(lease?.cidr).toEqual(first === undefined ? undefined : cidrOf(first, size));
          if (lease) entries.push({ first: first!, size, identity: each.identity, lease });
        } else if ('claim' in each) {
          const size = 2 ** (32 - each.prefix);
          const first = each.claim & -size;
          const others = touching(first, size);
          const lease = allocator.claim(each.identity, cidrOf(first, size), now);
          if (size > 8 || !blocks.includes(first & ~7)) expect(lease).toBe('outside');
          else if (others.some((e) => e.lease || e.identity !== each.identity)) expect(lease).toBe('in-use');
          else if ((first & ~7) === draining) expect(lease).toBe('draining');
          else {
            expect((lease as Lease).cidr).toEqual(cidrOf(first, size));
            entries = [
              ...entries.filter((e) => !others.includes(e)),
              { first, size, identity: each.identity, lease: lease as Lease },
            ];
          }
        } else if ('release' in each) {
          const live = entries.filter((e) => e.lease);
          const entry = live[each.release % live.length];
          if (!entry) continue;
          allocator.release(entry.lease!, now);
          entries = [
            ...entries.filter((e) => e !== entry),
            { ...entry, lease: undefined, until: now + GRACE_MS },
          ];
        } else if ('wait' in each) {
          now += each.wait;
          entries = entries.filter((e) => e.lease || e.until! > now);
        } else {
          ({ blocks, draining } = each);
          const lost = entries.filter((e) => !blocks.includes(e.first & ~7));
          const revoked = allocator.setBlocks(
            blocks.map((start) => block(`10.0.0.${start}/29`, start === draining)),
          );
          expect(revoked).toEqual(lost.flatMap((e) => e.lease ?? []));
          entries = entries.filter((e) => !lost.includes(e));
        }
        const taken = blocks.map((start) => String(touching(start, 8).reduce((sum, e) => sum + e.size, 0)));
        expect(allocator.status(now).map(({ leased }) => leased)).toEqual(taken);
      }
    });
    fc.assert(property, { seed: 6, numRuns: 200 });
  });
});
