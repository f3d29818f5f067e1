/** The operator behind a gateway that stalls watches and refuses requests. */
import { afterAll, afterEach, describe, expect, test } from 'vitest';
import * as kinds from '../../operator/kube/kinds.js';
import { until, type Bed, type Site } from './bed/bed.js';
import { FaultyGateway, type Seen } from './bed/faulty-gateway.js';
import type { OperatorProcess } from './bed/operator-process.js';
import { hasApiServer, useBed } from './bed/vitest.js';

const isWrite = ({ method, url }: Seen) => method !== 'GET' && !url.includes('/leases');

describe.runIf(hasApiServer)('a faulty API server', () => {
  let bed: Bed;
  let gateway: FaultyGateway;
  let operator: OperatorProcess;
  let site: Site;
  useBed(async (started) => {
    bed = started;
    gateway = new FaultyGateway(bed.plane);
    operator = bed.startOperator(['--watch-timeout=3s'], await gateway.listen());
    site = await bed.site('faults', 2);
    await bed.pool('clients', { cidrs: ['10.1.0.0/16'], blockSize: { ipv4: 29 } });
    await site.serve({ addressPools: ['clients'] });
    site.pods[1]!.leaseUpTo(2);
  });
  afterAll(() => gateway?.close());
  afterEach(() => {
    gateway.refuse = undefined;
    const blocks = site.pods.flatMap((pod) => pod.blocks.map(({ cidr }) => cidr));
    expect(new Set(blocks).size).toBe(blocks.length);
    expect(site.pods.flatMap(({ revoked }) => revoked)).toEqual([]);
  });

  let changes = 0;
  const spec = () => ({ addressPools: ['clients'], targets: [{ action: 'Deny', ports: [++changes] }] });
  async function demandMore(): Promise<void> {
    const count = site.pods[0]!.leases.size + 16;
    await until('more blocks', () => site.pods[0]!.leaseUpTo(count));
  }

  test('is asked for the contents of no Secret that a proxy does not name', async () => {
    await site.setSecret('unrelated', { password: 'private' });
    await site.serve(spec());
    const reads = gateway.seen.filter(({ method, url }) => method === 'GET' && url.includes('/secrets'));
    const withContents = reads.filter(({ accept }) => !accept?.includes('as=PartialObjectMetadata'));
    expect(reads.length).toBeGreaterThan(0);
    expect(withContents.filter(({ url }) => !url.includes('/secrets/edge-masque-'))).toEqual([]);
  });

  test('a watch that stalls silently is noticed and begun again', async () => {
    await until('an open watch', () => gateway.stall('masqueproxies').length > 0);
    await site.serve(spec());
    expect(await operator.metric('watch_restarts_total', /masqueproxies.*stalled/)).toBeGreaterThan(0);
  });

  test('a stalled watch of blocks makes no block twice', async () => {
    const stall = setInterval(() => gateway.stall('addressblocks'), 20);
    await demandMore().finally(() => clearInterval(stall));
    expect(await operator.metric('watch_restarts_total', /addressblocks.*stalled/)).toBeGreaterThan(0);
  });

  test.for(['status', 'event'])(
    '410 as a %s makes it list again, and find the deletion that it missed',
    async (form) => {
      const [name, before] = [
        `doomed-${form}`,
        await operator.metric('watch_restarts_total', /addresspools.*expired/),
      ];
      await bed.pool(name, { cidrs: ['10.2.0.0/16'] });
      await until('its series', () => operator.metric('pool_addresses', new RegExp(name)));
      const stalled = await until('an open watch', () => gateway.stall('addresspools')[0]);
      if (form === 'status')
        gateway.refuse = ({ url }) => (/addresspools\?watch/.test(url) ? 410 : undefined);
      await bed.remove(kinds.ADDRESS_POOL, { name });
      stalled.end(
        form === 'event'
          ? `${JSON.stringify({ type: 'ERROR', object: { code: 410, message: 'too old' } })}\n`
          : '',
      );
      await until(
        'its series to go',
        async () => (await operator.metric('pool_addresses', new RegExp(name))) === 0,
      );
      expect(await operator.metric('watch_restarts_total', /addresspools.*expired/)).toBeGreaterThan(before);
    },
  );

  test('writes that conflict are tried again', async () => {
    const refused = new Set<string>();
    gateway.refuse = (request) => {
      if (!isWrite(request) || refused.delete(request.url)) return undefined;
      refused.add(request.url);
      return 409;
    };
    await site.serve(spec());
    await demandMore();
    expect(await operator.metric('reconciles_total', /conflict/)).toBeGreaterThan(0);
  });

  test('a block that has changed since it was seen is not deleted', async () => {
    const [{ metadata }] = await bed.blocks('clients');
    await expect(
      bed.client.delete(kinds.ADDRESS_BLOCK, { ...metadata, resourceVersion: '1' }),
    ).rejects.toMatchObject({ code: 409 });
  });

  test('429 is obeyed: the write waits for its Retry-After', async () => {
    const attempts: number[] = [];
    gateway.refuse = (request) =>
      isWrite(request) && request.url.includes('edge-masque-config') && attempts.push(request.at) <= 2
        ? 429
        : undefined;
    await site.serve(spec());
    expect(attempts).toHaveLength(3);
    expect(Math.min(attempts[1]! - attempts[0]!, attempts[2]! - attempts[1]!)).toBeGreaterThanOrEqual(1950);
  });

  test('a leader that is frozen past its lease writes nothing when it resumes', async () => {
    const successor = bed.startOperator();
    await until('the follower to be ready', async () => (await successor.get('/readyz')).ok);
    expect(await successor.writes()).toBe(0);
    // It is frozen with work in hand, which it would go on with.
    gateway.refuse = (request) => (isWrite(request) ? 503 : undefined);
    const retries = gateway.seen.filter(isWrite).length;
    await site.proxy(spec());
    await until('it to be retrying', () => gateway.seen.filter(isWrite).length > retries);
    operator.child.kill('SIGSTOP');
    await until('the hand-over', () => successor.leading);
    gateway.refuse = undefined;
    await site.serve(spec());
    await demandMore();

    const resumedAt = Date.now();
    operator.child.kill('SIGCONT');
    await until('it to stand down', () => !operator.leading);
    await site.serve(spec());
    expect(gateway.seen.filter((request) => request.at >= resumedAt && request.method !== 'GET')).toEqual([]);
    expect([await operator.metric('leader'), await successor.metric('leader')]).toEqual([0, 1]);
  });

  test('a leader that is stopped gives up the Lease, and one that is killed loses it', async () => {
    const holder = async () =>
      (await bed.client.send<any>(kinds.LEASE, { namespace: 'masque-system', name: 'masque-operator' })).spec;
    const { holderIdentity } = await holder();
    await bed.operators[1]!.stop();
    expect((await holder()).holderIdentity).not.toBe(holderIdentity);
    await until('the hand-over', () => operator.leading);

    const third = bed.startOperator();
    await until('the follower to be ready', async () => (await third.get('/readyz')).ok);
    await operator.stop('SIGKILL');
    const last = await holder();
    await until('the hand-over', () => third.leading);
    const waitedMs = Date.parse((await holder()).acquireTime) - Date.parse(last.renewTime);
    expect(waitedMs).toBeGreaterThanOrEqual(1000 * last.leaseDurationSeconds);
    await demandMore();
  });
});
