import { describe, expect, test } from 'vitest';
import * as kinds from '../../operator/kube/kinds.js';
import { until, type Bed } from './bed/bed.js';
import type { StandInPod } from './bed/stand-in-pod.js';
import { hasApiServer, useBed } from './bed/vitest.js';

const cidrsOf = (pod: StandInPod) => pod.blocks.map(({ cidr }) => cidr);
const drains = (pod: StandInPod) => pod.blocks.length > 0 && pod.blocks.every(({ draining }) => draining);

describe.runIf(hasApiServer)('an AddressPool', () => {
  let bed: Bed;
  useBed((started) => (bed = started).startOperator());
  const poolReaches = (name: string, reason: string, type = 'Ready') =>
    bed.reaches(kinds.ADDRESS_POOL, { name }, type, reason);

  describe.concurrent('side by side', () => {
    test('gives each node its own blocks, and counts even a /48', async () => {
      const site = await bed.site('dual', 2);
      await bed.pool('dual', { cidrs: ['10.1.0.0/16', 'FD01::/48'], egress: 'Routed' });
      await site.serve({ addressPools: ['dual'] });
      expect(site.pods.flatMap(cidrsOf).sort()).toEqual([
        '10.1.0.0/26',
        '10.1.0.64/26',
        'fd01::/120',
        'fd01::100/120',
      ]);
      expect(site.pods[0]!.blocks[0]!.egress).toBe('Routed');
      site.pods[0]!.leaseUpTo(3);
      await until('the leases', async () => (await bed.poolStatus('dual')).ipv4.leased === '3');
      const status = await bed.poolStatus('dual');
      expect(status.ipv4).toEqual({ total: '65536', allocated: '128', leased: '3' });
      expect(status.ipv6).toEqual({ total: String(2n ** 80n), allocated: '512', leased: '0' });
      for (const pod of site.pods) {
        const cidr = cidrsOf(pod).find((each) => each.includes('.'));
        expect(status.blocks).toContainEqual({
          cidr,
          node: pod.node,
          nodeAddress: pod.address,
          proxy: 'dual/edge',
        });
      }
      expect(await bed.plane.kubectl.run('get', 'addressblock', '10-1-0-0-26')).toMatch(
        /10\.1\.0\.0\/26 +dual +dual-\d +dual +edge +Active/,
      );
    });

    test('grows ahead of demand, into the next pool, and takes empty blocks back', async () => {
      const site = await bed.site('grow');
      await bed.pool('grow-a', { cidrs: ['10.2.0.0/28'], blockSize: { ipv4: 29 } });
      await bed.pool('grow-b', { cidrs: ['10.2.1.0/24'], blockSize: { ipv4: 29 } });
      await site.serve({ addressPools: ['grow-a', 'grow-b'] });
      const pod = site.pods[0]!;
      expect(pod.leaseUpTo(5)).toBe(true);
      await until('a second block before the first is full', () => pod.blocks.length === 2);
      await until('40 leases', () => pod.leaseUpTo(40));
      await poolReaches('grow-a', 'Exhausted', 'Available');
      pod.releaseAll();
      await until(
        'the return',
        async () => (await bed.blocks('grow-b')).length + (await bed.blocks('grow-a')).length === 1,
      );
      expect([cidrsOf(pod), pod.revoked]).toEqual([['10.2.0.0/29'], []]);
    });

    test('can be disabled, enabled and shrunk under live leases', async () => {
      const site = await bed.site('edit');
      await bed.pool('edit', { cidrs: ['10.3.0.0/24', '10.3.1.0/24'] });
      await site.serve({ addressPools: ['edit'] });
      const pod = site.pods[0]!;
      pod.leaseUpTo(2);
      await bed.pool('edit', { cidrs: ['10.3.0.0/24', '10.3.1.0/24'], disabled: true });
      await site.reaches('Addressed', 'PoolUnusable');
      await until('draining', () => drains(pod));
      expect(pod.leaseUpTo(3)).toBe(false);
      await bed.pool('edit', { cidrs: ['10.3.0.0/24', '10.3.1.0/24'] });
      await until('a new lease', () => pod.leaseUpTo(3));
      expect(cidrsOf(pod)).toEqual(['10.3.0.0/26']);

      await bed.pool('edit', { cidrs: ['10.3.1.0/24'] });
      await until('a block of the other range', () => pod.blocks.length === 2);
      expect(pod.blocks).toMatchObject([
        { cidr: '10.3.0.0/26', draining: true, leased: '3' },
        { cidr: '10.3.1.0/26', draining: false },
      ]);
      pod.releaseAll();
      await until('the old block to go', async () => (await bed.blocks('edit')).length === 1);
      expect(pod.revoked).toEqual([]);
    });

    test('can be deleted under live leases, whose blocks keep another pool out', async () => {
      const [site, next] = [await bed.site('gone'), await bed.site('next')];
      await bed.pool('gone', { cidrs: ['10.4.0.0/24'] });
      await site.serve({ addressPools: ['gone'] });
      site.pods[0]!.leaseUpTo(1);
      await bed.remove(kinds.ADDRESS_POOL, { name: 'gone' });
      expect(await bed.client.get(kinds.ADDRESS_POOL, { name: 'gone' })).toBeUndefined();
      await site.reaches('Ready', 'PoolMissing');
      await bed.pool('next', { cidrs: ['10.4.0.0/24'], blockSize: { ipv4: 28 } });
      await next.serve({ addressPools: ['next'] });
      await poolReaches('next', 'OverlapsBlocks');
      expect(cidrsOf(next.pods[0]!)).toEqual(['10.4.0.64/28']);
      expect(site.pods[0]!.revoked).toEqual([]);
      site.pods[0]!.releaseAll();
      await poolReaches('next', 'Usable');
    });

    test('that overlaps an older pool or a node says so, and gives nothing from that range', async () => {
      const site = await bed.site('overlap');
      await bed.pool('overlap-a', { cidrs: ['10.5.0.0/24'] });
      await bed.pool('overlap-b', { cidrs: ['10.5.0.0/16', '10.6.0.0/24'] });
      expect((await poolReaches('overlap-b', 'OverlapsPool')).message).toContain(
        '10.5.0.0/24 of the older pool overlap-a',
      );
      await poolReaches('overlap-a', 'Usable');
      await site.serve({ addressPools: ['overlap-b'] });
      expect(cidrsOf(site.pods[0]!)).toEqual(['10.6.0.0/26']);
      await bed.addNode('inside', 'none', '10.5.0.9');
      expect((await poolReaches('overlap-a', 'OverlapsNode')).message).toContain(
        '10.5.0.9 of the node inside',
      );
      await bed.remove(kinds.NODE, { name: 'inside' });
      await poolReaches('overlap-a', 'Usable');
    });

    test('serves only its namespaces, and says when it is exhausted', async () => {
      const [first, second] = [await bed.site('first'), await bed.site('second')];
      await bed.pool('small', { cidrs: ['10.7.0.0/26'], namespaces: ['first'] });
      await second.proxy({ addressPools: ['small'] });
      await first.serve({ addressPools: ['small'] });
      await second.reaches('Ready', 'PoolForbidden');
      await bed.pool('small', { cidrs: ['10.7.0.0/26'], namespaces: ['first', 'second'] });
      expect((await second.reaches('Ready', 'PoolExhausted')).message).toContain('second-1');
      await bed.pool('small', { cidrs: ['10.7.0.0/25'], namespaces: ['first', 'second'] });
      await second.reaches('Ready', 'Serving');
      expect(cidrsOf(second.pods[0]!)).toEqual(['10.7.0.64/26']);
    });

    test("passes a block to the next pod on its node, and frees a vanished node's and a deleted proxy's", async () => {
      const site = await bed.site('roll', 2);
      await bed.pool('roll', { cidrs: ['10.8.0.0/25'] });
      await site.serve({ addressPools: ['roll'] });
      const [before, ids] = [site.pods, site.pods.map(({ blocks }) => blocks[0]!.id)];
      await site.serve({ addressPools: ['roll'], workers: 2 });
      expect(site.pods.filter((pod) => before.includes(pod))).toEqual([]);
      expect(site.pods.map(({ blocks }) => blocks[0]!.id)).toEqual(ids);

      await bed.remove(kinds.NODE, { name: 'roll-1' });
      await until('one block', async () => (await bed.blocks('roll')).length === 1);
      await site.remove(kinds.MASQUE_PROXY, 'edge');
      await site.remove(kinds.DAEMON_SET, 'edge-masque');
      await until('no block', async () => (await bed.blocks('roll')).length === 0);
    });

    test('keeps the block of a pod that was deleted by force for as long as it answers', async () => {
      const site = await bed.site('force');
      await bed.pool('force', { cidrs: ['10.9.0.0/26'] });
      await site.serve({ addressPools: ['force'], drainTimeout: '0s' });
      bed.nodes.paused.add('force');
      await site.remove(kinds.POD, site.pods[0]!.name, { gracePeriodSeconds: 0 });
      // Its grace period is 10 s. Nothing is to happen, so there is nothing to wait for but time.
      await new Promise((resolve) => setTimeout(resolve, 14_000));
      expect(await bed.blocks('force')).toMatchObject([{ status: { phase: 'Active' } }]);
      site.pods[0]!.close();
      await until('the sweep', async () => (await bed.blocks('force')).length === 0);
    });

    test('gives nobody a block that was deleted by hand while it has leases', async () => {
      const site = await bed.site('hand');
      await bed.pool('hand', { cidrs: ['10.10.0.0/24'] });
      await site.serve({ addressPools: ['hand'] });
      const pod = site.pods[0]!;
      pod.leaseUpTo(1);
      await bed.remove(kinds.ADDRESS_BLOCK, { name: '10-10-0-0-26' });
      await until('another block', () => pod.blocks.length === 2);
      expect(pod.blocks).toMatchObject([{ cidr: '10.10.0.0/26', draining: true }, { cidr: '10.10.0.64/26' }]);
      expect(pod.revoked).toEqual([]);
    });
  });
});
