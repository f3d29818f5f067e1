/** Looks at what runs for a MasqueProxy, and says what its status should be. */
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { workloadName } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import type { MasqueProxyStatus } from '../../crds/statuses.js';
import type { KubeClient } from '../kube/client.js';
import { EVENT } from '../kube/kinds.js';
import type { DaemonSet, Node, Pod } from '../kube/trimmed.js';
import { fails, type Verdict } from '../status-writer.js';
import type { World } from '../world.js';
import { describeEndpoints } from './endpoints.js';
import { isReady } from './pod-facts.js';
import type { PodReports } from './pod-reports.js';
import { judgeAddresses, judgeDelivery, judgeNodes, judgeReadiness } from './proxy-conditions.js';
import { judgeRollout } from './rollout.js';

/** How far a reconcile came with its writes. */
export interface Outcome {
  /** The spec in use, which is the last good one while the new one is invalid. */
  spec?: MasqueProxySpec;
  nodes: Node[];
  /** Of the configuration that pods should run. */
  revision?: string;
  faults: Verdict[];
  clash?: Verdict;
  /** When the generated certificate is due, by Date.now(). */
  renewAt?: number;
  fields: MasqueProxyStatus;
}

export interface Observation {
  fields: MasqueProxyStatus;
  verdicts: Record<'Ready' | 'Configured' | 'Addressed' | 'RolledOut' | 'NodesCapable', Verdict>;
}

/** A DaemonSet has no condition for a pod that admission refused; its controller only leaves an Event. */
async function findRejection(
  client: KubeClient,
  { metadata }: DaemonSet,
  pods: Pod[],
): Promise<string | undefined> {
  const fieldSelector = `involvedObject.uid=${metadata.uid},reason=FailedCreate`;
  const { items } = await client.list<{ message: string; lastTimestamp?: string }>(
    EVENT,
    metadata.namespace,
    { fieldSelector },
  );
  const latest = items.sort((a, b) => (a.lastTimestamp ?? '').localeCompare(b.lastTimestamp ?? '')).at(-1);
  const mended = pods.some((pod) => pod.metadata.creationTimestamp > (latest?.lastTimestamp ?? ''));
  return mended ? undefined : latest?.message.replace(/^\(combined from similar events\): /, '');
}

export async function observeProxy(
  proxy: MasqueProxy,
  outcome: Outcome,
  { client, world, reports }: { client: KubeClient; world: World; reports: PodReports },
  progressDeadlineMs: number,
): Promise<Observation> {
  const { namespace, name } = proxy.metadata;
  const { spec, faults } = outcome;
  const workload = { namespace, name: workloadName(name) };
  const daemonSet = world.daemonSets.get(workload);
  const pods = world.podsOf(proxy.metadata);
  const members = pods
    .filter((pod) => pod.spec.nodeName && !pod.metadata.deletionTimestamp)
    .map((pod) => ({ pod, status: reports.of(pod).status, error: reports.of(pod).error }));
  const counted = daemonSet?.status?.observedGeneration ? daemonSet.status : undefined;
  const desired = counted?.desiredNumberScheduled ?? outcome.nodes.length;
  const rejection =
    daemonSet && pods.length < desired ? await findRejection(client, daemonSet, pods) : undefined;

  const pools = (proxy.spec.addressPools ?? []).map((pool) => ({
    name: pool,
    pool: world.judgedPools().get(pool),
    exhausted: !!world.pools
      .get({ name: pool })
      ?.status?.conditions?.some(({ reason }) => reason === 'Exhausted'),
  }));
  const Configured = faults[0]
    ? fails(faults[0].reason, faults.map(({ message }) => message).join(' '))
    : judgeDelivery(members, outcome.revision);
  const Addressed = judgeAddresses(namespace, pools, members);
  const RolledOut =
    outcome.clash ??
    judgeRollout({ daemonSet, pods, desired, rejection, now: Date.now(), progressDeadlineMs });
  const NodesCapable = judgeNodes(members);
  const Ready = judgeReadiness([
    Configured,
    ...(NodesCapable.fatal ? [NodesCapable] : []),
    Addressed,
    RolledOut,
  ]);

  const nodeOf = (node: string): Node | undefined => world.nodes.get({ name: node });
  return {
    fields: {
      ...outcome.fields,
      ...(spec && describeEndpoints(spec, pods, nodeOf, world.services.get(workload))),
      pods: desired,
      readyPods: pods.filter(isReady).length,
    },
    verdicts: { Ready, Configured, Addressed, RolledOut, NodesCapable },
  };
}
