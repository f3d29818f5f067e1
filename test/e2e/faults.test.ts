import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, it } from 'vitest';
import { covers, parseCidr } from '../../crds/address.js';
import { TARGET } from '../cluster/addresses.js';
import type { ClusterNode } from '../cluster/node.js';
import { udpTarget, waitFor, type Endpoint } from '../lab/index.js';
import { deployProxy, isReady, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { IpTunnel } from './ip-tunnel.js';
import { settledLeader } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';

/** Blocks of four addresses, so that a dozen clients need several. */
const [FIRST_RANGE, SECOND_RANGE] = ['10.79.0.0/24', '10.79.1.0/24'];
const POOL = { cidrs: [FIRST_RANGE, SECOND_RANGE], blockSize: { ipv4: 30 } };
const CLIENTS_PER_NODE = 10;

interface Holder {
  node: ClusterNode;
  tunnel: IpTunnel;
  address: string;
}

onCluster('faults, with clients connecting throughout', (stage) => {
  const { cluster } = stage;
  const holders = new Set<Holder>();
  const heldTwice: string[] = [];
  const on = (node: ClusterNode) => [...holders].filter((holder) => holder.node === node);
  const blocks = async () => (await cluster.kubectl.list('addressblocks')).map(({ spec }) => spec);
  /** Counts the kills of each node's pod: a tunnel that was opened across one is dead. */
  const kills = new Map<ClusterNode, number>();
  let proxy: DeployedProxy;
  let echo: Endpoint;
  let veterans: Holder[];

  async function connect(node: ClusterNode): Promise<Holder> {
    const killsBefore = kills.get(node);
    const tunnel = await IpTunnel.open(stage.client, proxy.endpoint(node));
    const holder = { node, tunnel, address: tunnel.addresses[0]! };
    if ([...holders].some(({ address }) => address === holder.address)) heldTwice.push(holder.address);
    if (kills.get(node) === killsBefore) holders.add(holder);
    return holder;
  }

  /** Keeps replacing a node's oldest client, except its veteran, while `faults` runs. Refusals are retried. */
  async function withChurn(faults: () => Promise<void>): Promise<void> {
    let running = true;
    const churn = async (node: ClusterNode) => {
      while (running) {
        await connect(node).catch(() => {});
        const [oldest, ...rest] = on(node).filter((holder) => !veterans.includes(holder));
        if (rest.length >= CLIENTS_PER_NODE && holders.delete(oldest!)) await oldest!.tunnel.close();
        await sleep(400);
      }
    };
    await Promise.all([faults().finally(() => (running = false)), ...cluster.nodes.map(churn)]);
    expect(heldTwice).toEqual([]);
  }

  async function killPod(node: ClusterNode): Promise<void> {
    const pod = (await proxy.pods()).find(({ spec }) => spec.nodeName === node.name);
    await node.signal(pod, 'SIGKILL');
    kills.set(node, (kills.get(node) ?? 0) + 1);
    for (const holder of on(node)) holders.delete(holder);
    const restarts = ({ status }: any) => status.containerStatuses[0].restartCount;
    const isBack = (now: any) =>
      now.metadata.uid === pod.metadata.uid && restarts(now) > restarts(pod) && isReady(now);
    await waitFor('the pod to come back', async () => (await proxy.pods()).some(isBack), SETTLE_MS);
  }

  const fullHouse = () =>
    waitFor(
      'every client to be served',
      () => cluster.nodes.every((node) => on(node).length >= CLIENTS_PER_NODE),
      SETTLE_MS,
    );

  async function expectEveryHolderServed(): Promise<void> {
    const held = await blocks();
    for (const { node, tunnel, address } of holders) {
      const around = held.filter(({ cidr }) => covers(parseCidr(cidr), parseCidr(address)));
      expect(around.map((block) => block.node)).toEqual([node.name]);
      await tunnel.exchange(echo);
    }
  }

  beforeAll(async () => {
    echo = await udpTarget(stage.target, TARGET.ipv4);
    proxy = await deployProxy(stage, { namespace: 'faults', pools: { faults: POOL } });
  });

  it('finds a node as it was, and serves again, after a proxy is killed with SIGKILL', async () => {
    const node = cluster.nodes[0]!;
    const rules = async () => [
      await node.sh('ip rule'),
      ...(await node.firewall()).filter((line) => !line.includes('elements')),
    ];
    const devices = async () => (await node.sh('ip -brief link show type tun')).trim().split('\n');
    await (await connect(node)).tunnel.exchange(echo);
    const before = await rules();
    await killPod(node);
    await (await waitFor('a tunnel', () => connect(node))).tunnel.exchange(echo);
    expect(await rules()).toEqual(before);
    expect(await devices()).toHaveLength(1);
  });

  it('leases no address twice while the operator and a pod are killed and the pool shrinks', async () => {
    const [survivor, victim] = cluster.nodes as [ClusterNode, ClusterNode];
    veterans = [await connect(survivor)];
    expect(covers(parseCidr(FIRST_RANGE), parseCidr(veterans[0]!.address))).toBe(true);

    await withChurn(async () => {
      const leader = await settledLeader(cluster);
      await cluster.nodeOf(leader).signal(leader, 'SIGKILL');
      await killPod(victim);
      await veterans[0]!.tunnel.exchange(echo);
      await fullHouse();

      await cluster.kubectl.patch(['addresspool', 'faults'], { spec: { cidrs: [SECOND_RANGE] } });
      const inFirstRange = ({ address }: Holder) => covers(parseCidr(FIRST_RANGE), parseCidr(address));
      await waitFor(
        'all but the veteran to move',
        () => [...holders].filter(inFirstRange).length === 1,
        SETTLE_MS,
      );
      await fullHouse();
    });

    expect(holders).toContain(veterans[0]);
    await expectEveryHolderServed();
    await proxy.condition('Ready', 'Serving');
  });

  it("keeps a node's tunnels and blocks while it is cut off, and settles when it returns", async () => {
    const leader = await settledLeader(cluster);
    const lost = cluster.nodeOf(leader);
    const nodeIsReady = async () => isReady(await cluster.kubectl.get('node', lost.name));
    veterans = await Promise.all(cluster.nodes.map(connect));

    await withChurn(async () => {
      const restore = await lost.cutOff();
      try {
        await waitFor('Kubernetes to give up on the node', async () => !(await nodeIsReady()), SETTLE_MS);
        await waitFor(
          'the other replica to report it',
          async () => (await proxy.get()).status.readyPods === 1,
          SETTLE_MS,
        );
        for (const { tunnel } of veterans) await tunnel.exchange(echo);
        expect(await blocks()).toContainEqual(expect.objectContaining({ node: lost.name }));
      } finally {
        await restore();
      }
      await waitFor('the node to return', nodeIsReady, SETTLE_MS);
      await proxy.condition('Ready', 'Serving');
      await fullHouse();
    });

    await expectEveryHolderServed();
    await settledLeader(cluster);
  });
});
