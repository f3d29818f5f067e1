/** Two real pods under the operator's planner, with files in place of the API server. test/e2e has the whole. */
import { renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, it } from 'vitest';
import { podStatus } from '../../../dataplane/contract/pod-contract.js';
import { writeLedger } from '../../../operator/world/ledger.js';
import { addressOn, CLIENT_NUMBER, egressNumber, plug, TARGET_NUMBER } from '../../cluster/addresses.js';
import { MASQUE, startProxy, testLab } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { Operator, SimulatedCluster } from '../../unit/operator/simulated-cluster.js';
import { BRANCH_TOKEN, branchSite, guideManifests } from './branch-site.js';

describe.runIf(canRun('branch networks', 'root'))('a branch network', () => {
  it('is reached by routes that BIRD has learnt, and follows its router to the other node', async (context) => {
    const lab = testLab();
    const [bridges, router, office] = await Promise.all([
      lab.host('bridges'),
      lab.host('router'),
      lab.host('office'),
    ]);
    await bridges.sh('for bridge in access egress; do ip link add $bridge up type bridge; done');
    await plug(bridges, router, 'access', CLIENT_NUMBER);
    await plug(bridges, office, 'egress', TARGET_NUMBER);
    const manifests = guideManifests();
    const cluster = new SimulatedCluster();
    cluster.write((version) => ({
      nodes: ['192.0.2.1', '192.0.2.2'],
      pools: [{ metadata: cluster.metadata('branches', version), spec: manifests.pool }],
      proxies: { branches: ['branches'] },
    }));

    const pods = await Promise.all(
      [1, 2].map(async (number) => {
        const address = addressOn('access', number).ipv4;
        cluster.startPod('branches', address);
        const { uid } = cluster.stored.pods.at(-1)!.pod;
        const node = await lab.host(`node-${number}`);
        await node.sysctl({ 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 });
        await plug(bridges, node, 'access', number);
        await plug(bridges, node, 'egress', egressNumber(number));
        const file = lab.file('assignment.json', '');
        const secrets = { 'branch-tokens': { 'branch-1': BRANCH_TOKEN } };
        const proxy = await startProxy(node, {
          address,
          spec: manifests.proxy,
          secrets,
          args: ['--assignment', file],
        });
        return { uid, node, file, proxy, revision: 0 };
      }),
    );

    const operator = new Operator(cluster.stored);
    async function reconcile(): Promise<void> {
      for (const { uid, proxy } of pods)
        operator.reports.set(uid, podStatus.parse(await proxy.admin.json('/api/v1/status')));
      Object.assign(operator.caches, { blocks: cluster.stored, pods: cluster.stored });
      for (const action of operator.plan(performance.now())) cluster.perform(action, operator);
      for (const pod of pods) {
        const { ledger } = cluster.stored.pods.find((each) => each.pod.uid === pod.uid)!;
        if (ledger.revision === pod.revision) continue;
        pod.revision = ledger.revision;
        writeFileSync(`${pod.file}.new`, writeLedger(ledger));
        renameSync(`${pod.file}.new`, pod.file);
      }
    }
    async function moveRouter(): Promise<void> {
      const bin = lab.directory();
      symlinkSync(MASQUE, `${bin}/masque`);
      const site = await branchSite(
        router,
        pods.map(({ node }) => node),
        office,
        { PATH: `${bin}:${process.env.PATH}` },
      );
      await site.sessionsUp();
      const [first, second] = pods.map(({ proxy }) =>
        JSON.stringify({ proxies: [proxy.url], serverName: 'proxy.test', ca: proxy.ca, token: BRANCH_TOKEN }),
      );

      const kill = await site.join(first!, '2');
      await site.expectReachedThrough(0);
      await kill();
      await site.join(second!, '3');
      const movedAt = performance.now();
      await site.expectReachedThrough(1);
      await context.annotate(`reached after ${Math.round(performance.now() - movedAt)} ms`);
      await pods[0]!.proxy.process.waitForOutput(/took its address/);
    }

    // The operator stops before the lab closes, which would cut a request of its own.
    let running = true;
    async function operate(): Promise<void> {
      while (running) await reconcile().then(() => sleep(500));
    }
    await Promise.all([moveRouter().finally(() => (running = false)), operate()]);
  }, 180_000);
});
