import { describe, expect, it } from 'vitest';
import { formatCidr, parseCidr } from '../../../../crds/address.js';
import { LeaseAllocator } from '../../../../dataplane/proxy/control/leases/lease-allocator.js';
import { unusableIn } from '../../../../dataplane/proxy/control/network/block-conflicts.js';
import { chooseMasqueradePorts } from '../../../../dataplane/proxy/control/network/masquerade-ports.js';
import { block } from '../worker/ip/rig.js';

it.each([
  ['the defaults', {}, [61_000, 65_535]],
  ['a lowered ephemeral range', { ephemeral: '32768\t49151' }, [49_152, 65_535]],
  ['an ephemeral range below the NodePorts', { ephemeral: '10000\t20000' }, [32_768, 65_535]],
  ['an ephemeral range to the top', { ephemeral: '1024\t65535' }, [61_000, 65_535]],
  ['sysctls that cannot be read', { ephemeral: undefined }, [61_000, 65_535]],
  ["the proxy's own port", { own: [64_443] }, [61_000, 64_442]],
  ['listeners', { listening: [22, 61_000, 65_535] }, [61_001, 65_534]],
  ['reserved ports', { reserved: '8080,60000-62000,65000', listening: [61_500] }, [62_001, 64_999]],
  ['every port reserved', { reserved: '60000-65535' }, undefined],
])('the ports of masquerading with %s', (_, node, expected) => {
  const { range } = chooseMasqueradePorts({ own: [443], listening: [], ephemeral: '32768\t60999', ...node });
  expect(range && [range.first, range.last]).toEqual(expected);
});

it("a block's unusable parts are the node's addresses, its subnets' edges, and what is routed elsewhere", () => {
  const own = [
    { cidr: parseCidr('10.0.0.5'), subnet: 25 },
    { cidr: parseCidr('10.0.0.201'), subnet: 31 },
    { cidr: parseCidr('10.1.0.5'), subnet: 24 },
    { cidr: parseCidr('fd00::5'), subnet: 64 },
  ];
  const routes = [
    { cidr: parseCidr('10.0.0.0/16'), device: 'eth0' },
    { cidr: parseCidr('10.0.0.130'), device: 'cali1' },
    { cidr: parseCidr('10.0.0.131'), device: 'masq-1' },
  ];
  expect(
    unusableIn(['10.0.0.0/24', 'fd00::/120'].map(parseCidr), own, routes).map(formatCidr).join(' '),
  ).toBe('10.0.0.5/32 10.0.0.0/32 10.0.0.127/32 10.0.0.201/32 fd00::5/128 fd00::/128 10.0.0.130/32');
});

describe('withheld addresses', () => {
  function allocatorOf(cidr: string) {
    const allocator = new LeaseAllocator();
    allocator.setBlocks([block(cidr)]);
    const next = () => allocator.lease('alice', 4, 32, 0);
    return { allocator, next, leased: () => allocator.status(0)[0]!.leased };
  }

  it('fill an open block, let a draining one empty, and come back', () => {
    const { allocator, next, leased } = allocatorOf('10.0.0.0/31');
    allocator.withhold(['10.0.0.1', '10.0.0.0/24'].map(parseCidr));
    expect([next(), leased(), allocator.claim('', parseCidr('10.0.0.1'), 0)]).toEqual([
      undefined,
      '2',
      'in-use',
    ]);
    allocator.setBlocks([block('10.0.0.0/31', true)]);
    expect(leased()).toBe('0');
    allocator.setBlocks([block('10.0.0.0/31')]);
    allocator.withhold([]);
    expect(formatCidr(next()!.cidr)).toBe('10.0.0.0/32');
  });

  it('leave a live lease alone, and are not leased again after it', () => {
    const { allocator, next, leased } = allocatorOf('10.0.0.0/30');
    const [live, ended] = [next()!, next()!];
    allocator.release(ended, 0);
    allocator.withhold([parseCidr('10.0.0.0/30')]);
    expect([allocator.leaseAt(live.cidr), next(), leased()]).toEqual([live, undefined, '4']);
    allocator.release(live, 0);
    expect([next(), allocator.claim('alice', live.cidr, 0), leased()]).toEqual([undefined, 'in-use', '4']);
  });
});
