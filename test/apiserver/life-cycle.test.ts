/** The operator as a whole: restarts, its flags, and its admin API. The tests follow one from another. */
import { X509Certificate } from 'node:crypto';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { connectionItem } from '../../dataplane/contract/admin-api.js';
import * as kinds from '../../operator/kube/kinds.js';
import { OPERATOR_METRICS } from '../../operator/metric-catalogue.js';
import { createAuthority } from '../lab/certificates.js';
import { run } from '../tools/command.js';
import { until, type Bed, type Site } from './bed/bed.js';
import { ADMIN_TOKEN, type OperatorProcess } from './bed/operator-process.js';
import { POD_MONITOR_CRD } from './bed/pod-monitor-crd.js';
import { hasApiServer, useBed } from './bed/vitest.js';

const SPEC = {
  addressPools: ['clients'],
  admin: { tls: true },
  service: { type: 'NodePort' },
  resources: { requests: { cpu: '0.5', memory: '1024Mi' }, limits: { cpu: 2 } },
  tolerations: [{ operator: 'Exists' }],
};

describe.runIf(hasApiServer)('the operator', () => {
  let bed: Bed;
  let site: Site;
  let operator: OperatorProcess;
  useBed(async (started) => {
    bed = started;
    await bed.plane.kubectl.apply(POD_MONITOR_CRD);
    site = await bed.site('fleet', 2);
    await bed.pool('clients', { cidrs: ['10.1.0.0/16', 'fd01::/64'] });
    operator = bed.startOperator(['--pod-monitor-label=release=prometheus']);
    await site.serve(SPEC);
    site.pods[0]!.leaseUpTo(3);
    site.pods[1]!.leaseUpTo(2);
    await until('the count of leases', async () => (await bed.poolStatus('clients')).ipv4.leased === '5');
  });

  async function restart(flags: string[]): Promise<void> {
    await operator.stop();
    operator = bed.startOperator(['--pod-monitor-label=release=prometheus', ...flags]);
    await until('it to lead', () => operator.leading);
  }

  let touches = 0;
  async function reconcileEverything(): Promise<void> {
    const counts = () =>
      Promise.all(
        ['proxies', 'pools', 'blocks'].map((name) => operator.metric('reconciles_total', new RegExp(name))),
      );
    for (let round = 0; round < 2; round++) {
      const before = await counts();
      await bed.client.merge(
        kinds.NODE,
        { name: 'fleet-1' },
        { metadata: { labels: { touch: String(++touches) } } },
      );
      await until('every controller to run', async () =>
        (await counts()).every((count, i) => count > before[i]!),
      );
    }
  }

  test('makes zero writes in a second reconcile', async () => {
    const before = await operator.writes();
    await reconcileEverything();
    expect(before).toBeGreaterThan(0);
    expect(await operator.writes()).toBe(before);
  });

  test('makes zero writes after a restart', async () => {
    await restart([]);
    await reconcileEverything();
    expect(await operator.writes()).toBe(0);
  });

  test("makes a PodMonitor that carries the proxy's admin token", async () => {
    const { metadata, spec } = await site.get(kinds.POD_MONITOR);
    expect(metadata.labels.release).toBe('prometheus');
    expect(spec.podMetricsEndpoints).toMatchObject([
      {
        port: 'admin',
        scheme: 'https',
        authorization: { credentials: { name: 'edge-masque-admin', key: 'token' } },
        tlsConfig: {
          serverName: 'edge-masque.fleet.svc',
          ca: { secret: { name: 'edge-masque-tls', key: 'ca.crt' } },
        },
      },
    ]);
  });

  test('keeps all but its probes behind the token', async () => {
    const paths = ['/healthz', '/readyz', '/metrics', '/openapi.json', '/api/v1/leases'];
    const statuses = await Promise.all(paths.map(async (path) => (await operator.get(path, 'wrong')).status));
    expect(statuses).toEqual([200, 200, 401, 401, 401]);
    const { paths: described } = await (await operator.get('/openapi.json')).json();
    expect(Object.keys(described)).toEqual(
      expect.arrayContaining(
        ['connections', 'tunnels', 'leases', 'conn-ids', 'priorities'].map((name) => `/api/v1/${name}`),
      ),
    );
  });

  test('serves every metric of its catalogue', async () => {
    const text = await (await operator.get('/metrics')).text();
    const sampled = OPERATOR_METRICS.filter(({ name }) => new RegExp(`^${name}`, 'm').test(text));
    // No watch has failed.
    expect(OPERATOR_METRICS.filter((metric) => !sampled.includes(metric)).map(({ name }) => name)).toEqual([
      'masque_operator_watch_restarts_total',
    ]);
    expect(text).toContain('masque_operator_pool_addresses{pool="clients",family="ipv4",state="leased"} 5');
    expect(text).toContain('masque_operator_proxy_tunnels{namespace="fleet",proxy="edge"} 5');
  });

  test("lists the fleet's leases in pages, on a follower too, and names the pods that do not answer", async () => {
    const follower = bed.startOperator();
    await until('it to be ready', async () => (await follower.get('/readyz')).ok);
    const list = async (query: string) => (await follower.get(`/api/v1/leases?${query}`)).json();
    const pages = [await list('limit=2')];
    while (pages.at(-1).continue) pages.push(await list(`limit=2&continue=${pages.at(-1).continue}`));
    const items = pages.flatMap((page) => page.items);
    expect(pages.map((page) => page.items.length)).toEqual([2, 2, 1]);
    expect(new Set(items.map(({ address }) => address)).size).toBe(5);
    expect((await list('node=fleet-2')).items).toMatchObject(
      Array(2).fill({ namespace: 'fleet', proxy: 'edge', node: 'fleet-2' }),
    );
    expect((await list('nod=fleet-2')).statusCode).toBe(400);

    site.pods[0]!.answer = '{"items": 1}';
    expect(await list('')).toMatchObject({ items: { length: 2 }, unreachable: [{ node: 'fleet-1' }] });
    site.pods[0]!.answer = undefined;
    await follower.stop();
  });

  test("lists the fleet's connections, also with a cause that only a newer pod knows", async () => {
    const numbers = Object.entries(connectionItem.shape).filter(([, field]) => field.safeParse(1).success);
    const item = {
      ...Object.fromEntries(numbers.map(([name]) => [name, 1])),
      ...{ id: '0-1', httpVersion: '3', openedAt: '', limitedBy: 'weather' },
    };
    site.pods[0]!.answer = JSON.stringify({ items: [item] });
    const page = await (await operator.get('/api/v1/connections')).json();
    site.pods[0]!.answer = undefined;
    expect(page).toMatchObject({ items: [{ ...item, proxy: 'edge', node: 'fleet-1' }], unreachable: [] });
  });

  test('serves its admin API over TLS, and follows the files', async () => {
    const folder = fs.mkdtempSync(`${bed.plane.folder}/tls-`);
    const install = async () => {
      const authority = await createAuthority();
      const { cert, key } = await authority.issue();
      for (const [name, pem] of Object.entries({ 'tls.crt': cert, 'tls.key': key, 'ca.crt': authority.cert }))
        fs.writeFileSync(`${folder}/${name}`, pem);
    };
    await install();
    const secure = bed.startOperator([`--admin-tls-dir=${folder}`]);
    const curl = [
      'curl',
      '-fsS',
      '--noproxy',
      '*',
      '--cacert',
      `${folder}/ca.crt`,
      '--oauth2-bearer',
      ADMIN_TOKEN,
    ];
    const scrape = async () => run([...curl, `https://127.0.0.1:${await secure.port()}/metrics`]);
    expect(await scrape()).toContain('masque_operator_leader 0');
    await install();
    await until('the new certificate', scrape);
    await secure.stop();
  });

  test('renews a certificate before it expires, under the same CA and in the same pods', async () => {
    await restart(['--certificate-lifetime=12s']);
    const [pods, { caCertificate }] = [site.pods, await site.status()];
    const served = () => new X509Certificate(pods[0]!.config.tls!.cert);
    await site.remove(kinds.SECRET, 'edge-masque-tls');
    const first = await until(
      'a short one',
      () => Date.parse(served().validTo) < Date.now() + 60_000 && served(),
    );
    const second = await until('its renewal', () => served().serialNumber !== first.serialNumber && served());
    expect(second.verify(new X509Certificate(caCertificate).publicKey)).toBe(true);
    expect(site.pods).toEqual(pods);
  });

  test('with Roles for some namespaces, serves those and leaves the blocks of the others', async () => {
    const blocks = await bed.blocks('clients');
    const watched = await bed.site('watched');
    await operator.stop();
    await bed.plane.kubectl.run('delete', 'clusterrolebinding', 'masque-operator-proxies');
    await bed.grant(['watchNamespaces={watched}']);
    await restart(['--watch-namespace=watched']);
    await site.proxy({ ...SPEC, accessLog: 'None' });
    await watched.serve({ addressPools: ['clients'] });
    expect(await bed.blocks('clients')).toEqual(expect.arrayContaining(blocks));
    expect(site.pods[0]!.config.spec.accessLog).toBe('Full');
    expect(await operator.metric('api_requests_total', /code="403"/)).toBe(0);
  });
});
