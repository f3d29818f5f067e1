import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, it } from 'vitest';
import { parse } from 'yaml';
import { workloadName } from '../../crds/names.js';
import { SETTLE_MS as HANDSHAKES_MS } from '../../dataplane/proxy/control/handover/course.js';
import { TARGET } from '../cluster/addresses.js';
import { tcpTarget, udpTarget, waitFor } from '../lab/index.js';
import { discover, Prometheus } from '../monitoring/prometheus.js';
import { scriptedClient, type Stream } from '../peers/index.js';
import { masqueIp, proxyFlags } from '../proxy/client/masque-client.js';
import {
  answerHttp,
  keepEchoing,
  keepTalking,
  keepTrying,
  tryConnection,
  tryCurl,
} from '../proxy/handover/generations.js';
import { debianPackages } from '../tools/debian.js';
import { deployProxy, isReady, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { IN_SYSTEM } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';

// Each test goes on from where the one before it ended.
onCluster('rollouts by handover, on one node with two workers', (stage) => {
  const { cluster } = stage;
  const { kubectl, nodes } = cluster ?? {};
  /** One on each of the old pods, which so keep draining. */
  const tunnels: Stream[] = [];
  let proxy: DeployedProxy;
  let workload: string[];

  const blocks = () => kubectl.list('addressblocks');
  const askFor = (memory: string) =>
    kubectl.patch(proxy.ref, { spec: { resources: { requests: { memory } } } });

  async function rollOut(change: () => Promise<unknown>): Promise<void> {
    const before = (await proxy.pods()).map(({ metadata }) => metadata.name);
    await change();
    await waitFor(
      'a new pod to be the only one that is not terminating',
      async () => {
        const [pod, ...others] = (await proxy.pods()).filter(({ metadata }) => !metadata.deletionTimestamp);
        return others.length === 0 && isReady(pod) && !before.includes(pod.metadata.name);
      },
      SETTLE_MS,
    );
  }

  beforeAll(async () => {
    proxy = await deployProxy(stage, {
      namespace: 'handed',
      pools: { handed: { cidrs: ['10.85.0.0/24', 'fd85::/112'] } },
      spec: {
        rollout: { strategy: 'Handover', minReady: '1s' },
        drainTimeout: '1h',
        workers: 2,
        service: { type: 'NodePort' },
        nodeSelector: { 'kubernetes.io/hostname': nodes[0]!.name },
      },
    });
    workload = [workloadName(proxy.name), '-n', proxy.namespace];
    await kubectl.run('rollout', 'status', 'daemonset', ...workload, `--timeout=${SETTLE_MS}ms`);
  });

  it('refuses nobody and loses nothing in two quick rollouts and a rollback', async () => {
    const direct = proxy.endpoint(nodes[0]!);
    const { ports } = (await kubectl.get('service', ...workload)).spec;
    const [udp, tcp] = ['UDP', 'TCP'].map((wanted) => ({
      ...direct,
      port: ports.find(({ protocol }: any) => protocol === wanted).nodePort,
    }));
    const [echo, origin, tcpEcho, http3, http2] = await Promise.all([
      udpTarget(stage.target, TARGET.ipv4),
      tcpTarget(stage.target, TARGET.ipv4, answerHttp),
      tcpTarget(stage.target, TARGET.ipv4),
      scriptedClient(stage.client),
      scriptedClient(stage.client, 'h2'),
    ]);
    await waitFor('the Service', () => tryConnection(http3, udp!, origin), SETTLE_MS);
    const vpn = await masqueIp(stage.client, [...proxyFlags(direct), '--route', TARGET.ipv4]);
    const session = await stage.client.connect(tcpEcho.address, tcpEcho.port);
    const talk = keepTalking(session);
    const attempts = [
      keepTrying(() => tryConnection(http3, udp!, origin), 100),
      keepTrying(() => tryConnection(http2, tcp!, origin), 100),
      keepTrying(() => tryCurl(stage.client, direct, 'default', origin), 100),
    ];
    const uids = (await blocks()).map(({ metadata }) => metadata.uid);

    const echoes = [];
    for (const memory of ['129Mi', '130Mi', '129Mi']) {
      tunnels.push(await (await http3.connect(udp!)).udp(echo));
      echoes.push(keepEchoing(tunnels.at(-1)!));
      await rollOut(() => askFor(memory));
      // Until then, the next tunnel could still go to the old pod.
      await sleep(HANDSHAKES_MS);
    }
    await proxy.condition('Ready', 'Serving');
    const current = (await proxy.pods()).find(isReady).metadata.name;
    await waitFor(
      'masque ip to move',
      async () => (await proxy.admin(nodes[0]!).items('leases')).length === 2,
      SETTLE_MS,
    );

    for (const stop of echoes) {
      const replies = await stop();
      expect(replies).toEqual(replies.map((_, index) => String(index)));
      console.log(`An open tunnel carried ${replies.length} packets.`);
    }
    for (const stop of attempts) {
      const statuses = await stop();
      expect(new Set(statuses)).toEqual(new Set([200]));
      console.log(`A client made ${statuses.length} connections.`);
    }
    expect(new Set(await talk())).toEqual(new Set(['x']));
    const leases = await proxy.admin(nodes[0]!).items('leases');
    expect(leases.map(({ address }) => address).sort()).toEqual(vpn.addresses.sort());
    expect((await blocks()).map(({ metadata }) => metadata.uid)).toEqual(expect.arrayContaining(uids));
    expect(await proxy.pods()).toHaveLength(4);
    expect((await proxy.get()).status).toMatchObject({
      endpoints: [{ pod: current, ready: true }],
      readyPods: 1,
    });
    await vpn.program.stop();
  });

  it('lets the plugin and Prometheus tell the pods of the node apart', async () => {
    const names = (await proxy.pods()).map(({ metadata }) => metadata.name).sort();
    const draining = (await proxy.pods()).filter((pod) => !isReady(pod)).map(({ metadata }) => metadata.name);
    const { items } = JSON.parse(await proxy.plugin('priorities', '-o', 'json'));
    expect(items.map(({ pod }: any) => pod).sort()).toEqual(draining.sort());

    await debianPackages('prometheus');
    const { data } = await kubectl.get('configmap', 'masque-operator-prometheus', ...IN_SYSTEM);
    const [, job] = parse(data['scrape.yaml']).scrape_configs;
    const authorization = { credentials: proxy.admin(nodes[0]!).token };
    const prometheus = await Prometheus.start(stage.client, {
      scrape_configs: [await discover(kubectl, { ...job, authorization })],
    });
    const podsOf = async (query: string) =>
      (await prometheus.query(query)).map(({ metric }) => metric.pod).sort();
    await expect.poll(() => podsOf('up == 1'), { timeout: 60_000 }).toEqual(names);
    expect(await podsOf('masque_tunnels_active{kind="udp"} > 0')).toEqual(draining);
  });

  it('ends each old pod with its last tunnel, and hands over on kubectl rollout restart too', async () => {
    for (const { connection } of tunnels) await connection.close();
    const origin = await tcpTarget(stage.target, TARGET.ipv4, answerHttp);
    const attempts = keepTrying(
      () => tryCurl(stage.client, proxy.endpoint(nodes[0]!), 'default', origin),
      100,
    );
    await rollOut(() => kubectl.run('rollout', 'restart', 'daemonset', ...workload));
    await waitFor('the old pods to end', async () => (await proxy.pods()).length === 1, SETTLE_MS);
    expect(new Set(await attempts())).toEqual(new Set([200]));

    const [{ metadata }] = await proxy.pods();
    const holders = async () =>
      (await blocks())
        .filter(({ spec }) => spec.pool === 'handed')
        .map(({ spec }) => [spec.pod.name, spec.sharedWith]);
    await expect.poll(holders, { timeout: SETTLE_MS }).toEqual(Array(2).fill([metadata.name, undefined]));
  });
});
