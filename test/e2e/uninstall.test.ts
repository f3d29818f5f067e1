import { afterAll, beforeAll, expect, it } from 'vitest';
import { TARGET } from '../cluster/addresses.js';
import { OPERATOR_NAMESPACE, RELEASE } from '../cluster/cluster.js';
import { udpTarget, waitFor, type Endpoint } from '../lab/index.js';
import { deployProxy, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { IpTunnel } from './ip-tunnel.js';
import { IN_SYSTEM, operatorPods, settledLeader } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';
import { TEST_VALUES } from './test-values.js';

const CRDS = ['masqueproxies', 'addresspools', 'addressblocks'].map((name) => `${name}.masque-operator.dev`);
const NAMESPACE = 'leftover';
const pools = { leftover: { cidrs: ['10.81.0.0/24'] } };

onCluster('uninstalling', (stage) => {
  const { cluster } = stage;
  const remove = (...args: string[]) => cluster.kubectl.run('delete', '--timeout=120s', ...args);
  const uids = async (...args: string[]) =>
    (await cluster.kubectl.list(...args)).map(({ metadata }) => metadata.uid);
  const owned = () => uids('addressblocks,daemonsets,pods,secrets', '-n', NAMESPACE);
  let proxy: DeployedProxy;
  let echo: Endpoint;

  async function uninstall(): Promise<void> {
    await cluster.helm('uninstall', RELEASE, ...IN_SYSTEM, '--wait', '--timeout=2m');
    await waitFor('the operator to go', async () => (await operatorPods(cluster)).length === 0, SETTLE_MS);
  }

  beforeAll(async () => {
    echo = await udpTarget(stage.target, TARGET.ipv4);
    proxy = await deployProxy(stage, { namespace: NAMESPACE, pools });
  });

  afterAll(async () => {
    await cluster.install(...TEST_VALUES);
    await settledLeader(cluster);
  });

  it('leaves the proxies serving, and a reinstall that watches only their namespace adopts them', async () => {
    const tunnel = await IpTunnel.open(stage.client, proxy.endpoint(cluster.nodes[0]!));
    const before = await owned();
    await uninstall();
    await tunnel.exchange(echo);
    await (await IpTunnel.open(stage.client, proxy.endpoint(cluster.nodes[1]!))).exchange(echo);

    // Only the new operator can acknowledge this generation.
    await cluster.kubectl.patch(proxy.ref, { spec: { accessLog: 'Private' } });
    await cluster.install(...TEST_VALUES, '--set', `watchNamespaces={${NAMESPACE}}`);
    await proxy.condition('Ready', 'Serving');
    expect(await owned()).toEqual(before);
    await tunnel.exchange(echo);

    const account = `--as=system:serviceaccount:${OPERATOR_NAMESPACE}:${RELEASE}`;
    await expect(cluster.kubectl.run('get', 'secrets', '-n', 'default', account)).rejects.toThrow(
      'Forbidden',
    );
  });

  it('does not hang when the pool, the proxy and the chart go in that order, without a pause', async () => {
    await remove('addresspool', 'leftover');
    await remove(...proxy.ref);
    await uninstall();
    await waitFor('the pods to go', async () => (await proxy.pods()).length === 0, SETTLE_MS);
  });

  it('does not hang when the chart goes first, and then the CRDs and the namespaces', async () => {
    await cluster.install(...TEST_VALUES);
    await proxy.apply();
    await proxy.ready();
    await uninstall();
    await remove('crd', ...CRDS);
    await remove('namespace', NAMESPACE, OPERATOR_NAMESPACE);
    expect(await uids('pods,daemonsets', '--all-namespaces')).toEqual([]);
  });

  it('does not hang when the CRDs go from under a running operator', async () => {
    await cluster.install(...TEST_VALUES);
    await proxy.apply();
    await proxy.ready();
    await remove('crd', ...CRDS);
    await uninstall();
    await remove('namespace', NAMESPACE);
    expect(await uids('pods,daemonsets', '--all-namespaces')).toEqual([]);
  });
});
