import { afterAll, beforeAll, expect, it } from 'vitest';
import { workloadName } from '../../crds/names.js';
import { PROXY_LABEL } from '../../dataplane/contract/pod-contract.js';
import { TARGET } from '../cluster/addresses.js';
import { RELEASE } from '../cluster/cluster.js';
import type { ClusterNode } from '../cluster/node.js';
import { udpTarget, waitFor, type Endpoint } from '../lab/index.js';
import { deployProxy, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { IpTunnel } from './ip-tunnel.js';
import { LiveTunnel } from './live-tunnel.js';
import { onCluster } from './shared-cluster.js';

// Each test goes on from where the one before it ended.
onCluster('draining nodes and scaling', (stage) => {
  const { cluster } = stage;
  const { kubectl } = cluster;
  let proxy: DeployedProxy;
  let echo: Endpoint;
  let workload: string[];

  /** The operator's pods are left alone, which spares the wait for a new leader. */
  const drain = ({ name }: ClusterNode, ...flags: string[]) =>
    kubectl.run(
      'drain',
      name,
      '--ignore-daemonsets',
      '--delete-emptydir-data',
      `--pod-selector=${PROXY_LABEL}`,
      ...flags,
    );
  const otherThan = (node: ClusterNode) => cluster.nodes.find((each) => each !== node)!;
  const nodesIn = (items: any[]) => [...new Set(items.map((item) => item.node ?? item.nodeName))].sort();

  /** Waits until exactly these nodes are in the status and the Service, and hold blocks. */
  async function servedBy(...nodes: ClusterNode[]): Promise<void> {
    const names = nodes.map(({ name }) => name);
    const agree = async () => {
      const slices = await kubectl.list('endpointslices', '-n', proxy.namespace);
      expect({
        status: nodesIn((await proxy.get()).status.endpoints),
        service: nodesIn(slices.flatMap(({ endpoints }) => endpoints ?? [])),
        blocks: nodesIn(
          (await kubectl.list('addressblocks'))
            .map(({ spec }) => spec)
            .filter(({ pool }) => pool === 'scaling'),
        ),
      }).toEqual({ status: names, service: names, blocks: names });
      return true;
    };
    await waitFor(`the proxy to run on ${names}`, agree, SETTLE_MS);
    await proxy.condition('Ready', 'Serving');
  }

  beforeAll(async () => {
    echo = await udpTarget(stage.target, TARGET.ipv4);
    const spec = { service: { type: 'NodePort' as const }, rollout: { shutdownDelay: '1s', minReady: '0s' } };
    const pools = { scaling: { cidrs: ['10.84.0.0/16'] } };
    proxy = await deployProxy(stage, { namespace: 'scaling', pools, spec });
    workload = [workloadName(proxy.name), '-n', proxy.namespace];
  });

  afterAll(() => kubectl.run('uncordon', ...cluster.nodes.map(({ name }) => name)));

  it("gives the pods requests and the chart's priority class", async () => {
    const expected = { spec: { priorityClassName: `${RELEASE}-proxy` }, status: { qosClass: 'Burstable' } };
    expect(await proxy.pods()).toMatchObject([expected, expected]);
  });

  it('moves masque udp off a drained node, and comes back when that is uncordoned', async () => {
    const tunnel = await LiveTunnel.open(stage, await proxy.plugin('client-config', proxy.name), echo);
    const [{ node: name }] = JSON.parse(await proxy.plugin('flows', '-o', 'json')).items;
    const drained = cluster.nodes.find((node) => node.name === name)!;
    const other = otherThan(drained);
    const bystander = (await proxy.incarnations())[cluster.nodes.indexOf(other)];

    await drain(drained);
    await servedBy(other);
    expect(tunnel.client.stderr).toContain('is shutting down; moving');
    expect(await proxy.admin(other).items('tunnels')).toHaveLength(1);
    // Only a reply that is in flight as the client lets go of the old connection may be lost.
    expect((await tunnel.lost()).length).toBeLessThanOrEqual(2);

    await kubectl.run('uncordon', drained.name);
    await servedBy(...cluster.nodes);
    expect(await proxy.incarnations()).toContain(bystander);
  });

  it('adds and removes a pod with its blocks by kubectl scale', async () => {
    const scale = (replicas: number) => kubectl.run('scale', ...proxy.ref, `--replicas=${replicas}`);
    const onlyNode = () =>
      waitFor(
        'one pod of the Deployment',
        async () => {
          const [pod, ...more] = await proxy.pods();
          return (
            more.length === 0 && pod.metadata.ownerReferences[0].kind === 'ReplicaSet' && cluster.nodeOf(pod)
          );
        },
        SETTLE_MS,
      );
    await scale(1);
    const first = await onlyNode();
    await servedBy(first);
    expect(await kubectl.list('daemonsets', '-n', proxy.namespace)).toEqual([]);
    const [incarnation] = await proxy.incarnations();

    await scale(2);
    await servedBy(...cluster.nodes);
    expect(await proxy.incarnations()).toContain(incarnation);
    const tunnel = await IpTunnel.open(stage.client, proxy.endpoint(otherThan(first)));
    await tunnel.exchange(echo);
    await tunnel.close();
    expect((await kubectl.get(...proxy.ref, '--subresource=scale')).status).toEqual({
      replicas: 2,
      selector: `${PROXY_LABEL}=${proxy.name}`,
    });

    // The evicted pod has nowhere to go, so the budget holds the other.
    await drain(first);
    await expect(drain(otherThan(first), '--timeout=2s')).rejects.toThrow('disruption budget');
    expect((await kubectl.get('poddisruptionbudget', ...workload)).status.currentHealthy).toBe(1);
    await scale(1);
    await servedBy(otherThan(first));
  });
});
