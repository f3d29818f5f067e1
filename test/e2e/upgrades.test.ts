import { afterAll, beforeAll, expect, it } from 'vitest';
import { TARGET } from '../cluster/addresses.js';
import { RELEASE } from '../cluster/cluster.js';
import { IMAGE } from '../cluster/image.js';
import { udpTarget, waitFor, type Endpoint } from '../lab/index.js';
import { deployProxy, isReady, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { LiveTunnel } from './live-tunnel.js';
import { IN_SYSTEM, lease, operatorPods, settledLeader } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';
import { TEST_VALUES } from './test-values.js';

const HANDOVER_MS = 20_000;
const CURRENT = `${IMAGE.repository}:${IMAGE.tag}`;
const NEXT = `${IMAGE.repository}:next`;

onCluster('restarts and upgrades under a live tunnel', (stage) => {
  const { cluster } = stage;
  let proxy: DeployedProxy;
  let echo: Endpoint;
  let config: string;

  beforeAll(async () => {
    for (const node of cluster.nodes) await node.ctr('images', 'tag', '--force', CURRENT, NEXT);
    echo = await udpTarget(stage.target, TARGET.ipv4);
    const pools = { upgrades: { cidrs: ['10.78.0.0/24'] } };
    proxy = await deployProxy(stage, { namespace: 'upgrades', pools, spec: { drainTimeout: '20s' } });
    config = await proxy.plugin('client-config', proxy.name);
  });

  afterAll(async () => {
    await proxy?.remove();
    await cluster.install(...TEST_VALUES);
    await settledLeader(cluster);
  });

  async function expectUndisturbed(disturbance: () => Promise<unknown>) {
    const incarnations = await proxy.incarnations();
    const tunnel = await LiveTunnel.open(stage, config, echo);
    await disturbance();
    await settledLeader(cluster);
    await proxy.condition('Ready', 'Serving');
    expect(await tunnel.lost()).toEqual([]);
    expect(await proxy.incarnations()).toEqual(incarnations);
  }

  it('hands over within 20 s when the leader is killed, and loses no packet', () =>
    expectUndisturbed(async () => {
      const leader = await settledLeader(cluster);
      const { holderIdentity } = await lease(cluster);
      const killed = Date.now();
      await cluster.nodeOf(leader).signal(leader, 'SIGKILL');
      await waitFor(
        'a new leader',
        async () => (await lease(cluster)).holderIdentity !== holderIdentity,
        SETTLE_MS,
      );
      console.log(`The handover took ${Date.now() - killed} ms.`);
      expect(Date.now() - killed).toBeLessThan(HANDOVER_MS);
    }));

  it('loses no packet when both replicas are restarted', () =>
    expectUndisturbed(() => cluster.kubectl.run('delete', 'pods', '--all', ...IN_SYSTEM)));

  it("loses no packet in a helm upgrade that keeps the proxy's image, and keeps the admin token", () =>
    expectUndisturbed(async () => {
      const token = async () => (await cluster.kubectl.get('secret', `${RELEASE}-admin`, ...IN_SYSTEM)).data;
      const before = await token();
      await cluster.install(...TEST_VALUES, '--set', `image.tag=next,proxy.image=${CURRENT}`);
      await settledLeader(cluster);
      expect((await operatorPods(cluster)).map(({ spec }) => spec.containers[0].image)).toEqual([NEXT, NEXT]);
      expect(await token()).toEqual(before);
    }));

  it('rolls out a new image one node at a time, while masque udp moves on GOAWAY', async () => {
    const tunnel = await LiveTunnel.open(stage, config, echo);
    await cluster.install(...TEST_VALUES, '--set', 'image.tag=next');
    let fewestReady = Infinity;
    const rolledOut = async () => {
      const ready = (await proxy.pods()).filter(isReady);
      fewestReady = Math.min(fewestReady, ready.length);
      return ready.filter(({ spec }) => spec.containers[0].image === NEXT).length === 2;
    };
    await waitFor('the rollout', rolledOut, SETTLE_MS);
    await proxy.condition('Ready', 'Serving');

    expect(fewestReady).toBe(1);
    expect(tunnel.client.stderr).toContain('is shutting down; moving');
    const lost = await tunnel.lost();
    console.log(`The rollout lost ${lost.length} of ${tunnel.sent} packets.`);
    // Only a reply that is in flight as the client lets go of the old connection may be lost.
    expect(lost.length).toBeLessThanOrEqual(4);
  });

  it('reports a rollout that is stuck, and keeps the other node serving', async () => {
    const tunnel = await LiveTunnel.open(stage, config, echo);
    await cluster.install(...TEST_VALUES, '--set', 'proxy.image=localhost/absent:1,image.pullPolicy=Never');
    expect((await proxy.condition('RolledOut', 'RolloutStuck')).message).toContain('absent');
    expect((await proxy.pods()).filter(isReady)).toHaveLength(1);
    await tunnel.lost();
  });
});
