/** A MasqueProxy's conditions, from its pools and from what its pods say. Pure. */
import type { IpVersion } from '../../crds/address.js';
import { readReportedRevision } from '../../dataplane/contract/delivered-config.js';
import { JWKS_UNREACHABLE, type AssignedBlock } from '../../dataplane/contract/pod-contract.js';
import type { Report } from '../fleet/pod-reports.js';
import { fails, holds, isFault, type Verdict } from '../kube/status-writer.js';
import type { Pod } from '../kube/trimmed.js';
import { isReady } from '../world/pod-facts.js';
import { admits, type Pool } from '../world/pool-ranges.js';
import { ledgerOf } from '../world/world.js';

/** A scheduled pod that is not being deleted, with its last report. */
export interface ReportedPod extends Report {
  pod: Pod;
}

/** How many nodes one message names. */
const NAMED_NODES = 3;
/** A pod's warning about its node. With the kernel's defaults, every proxy without a pool has it. */
const BUFFERS_CAPPED = 'SocketBuffersCapped';

function nodesOf(reported: ReportedPod[]): string {
  const names = reported.map(({ pod }) => pod.spec.nodeName);
  const more = names.length > NAMED_NODES ? ` and ${names.length - NAMED_NODES} more` : '';
  return names.slice(0, NAMED_NODES).join(', ') + more;
}

export function judgeDelivery(reported: ReportedPod[], revision: string | undefined): Verdict {
  const behind = reported.filter(({ pod, status, error }) =>
    status ? readReportedRevision(status.configRevision).revision !== revision : isReady(pod) && !error,
  );
  const refusal = behind.find(({ status }) => status?.configError);
  if (refusal) {
    return fails(
      'ConfigRejected',
      `The pod ${refusal.pod.metadata.name} keeps its last configuration: ${refusal.status?.configError}`,
    );
  }
  if (behind.length > 0) return fails('Propagating');
  const keyless = podWarnings(reported, (reason) => reason === JWKS_UNREACHABLE);
  return keyless.length > 0 ? fails('JwksUnreachable', keyless.join(' ')) : holds('Applied');
}

/** Each message once, with the nodes that it comes from. */
function podWarnings(reported: ReportedPod[], wanted: (reason: string) => boolean): string[] {
  const sources = new Map<string, ReportedPod[]>();
  for (const reporter of reported) {
    for (const { reason, message } of reporter.status?.warnings ?? []) {
      if (!wanted(reason)) continue;
      if (!sources.has(message)) sources.set(message, []);
      sources.get(message)!.push(reporter);
    }
  }
  return [...sources].map(([message, where]) => `On ${nodesOf(where)}: ${sentence(message)}`);
}

function sentence(text: string): string {
  return /[.?]$/.test(text) ? text : `${text}.`;
}

/** `lost` is what a pod follows only if it runs the full spec of `revision`. */
export function judgeUnderstanding(
  reported: ReportedPod[],
  { warnings, lost, revision }: { warnings: string[]; lost: string[]; revision?: string },
): Verdict {
  const shownElsewhere = [JWKS_UNREACHABLE, BUFFERS_CAPPED];
  const fromPods = podWarnings(reported, (reason) => !shownElsewhere.includes(reason));
  const lines = [...warnings.map(sentence), ...fromPods];
  const outdated = reported.filter(({ status }) => {
    const runs = status && readReportedRevision(status.configRevision);
    return lost.length > 0 && runs?.revision === revision && !runs?.full;
  });
  if (outdated.length > 0) {
    const message = `The pods on ${nodesOf(outdated)} are too old to follow ${lost.join(', ')}. Clear the chart's proxy.image.`;
    return fails('PodsOutdated', [message, ...lines].join(' '));
  }
  return lines.length > 0 ? fails('Warnings', lines.join(' ')) : holds('NoWarnings');
}

export interface PoolFacts {
  name: string;
  pool?: Pool;
  exhausted: boolean;
}

function hasOpenBlock(blocks: AssignedBlock[] = [], version?: IpVersion): boolean {
  return blocks.some(
    ({ cidr, draining }) => !draining && (!version || cidr.includes(':') === (version === 6)),
  );
}

export function judgeAddresses(namespace: string, named: PoolFacts[], reported: ReportedPod[]): Verdict {
  if (named.length === 0) return holds('NoPools');
  const pools: Pool[] = [];
  for (const { name, pool } of named) {
    if (!pool) return fails('PoolMissing', `spec.addressPools: there is no AddressPool ${name}.`);
    if (!admits(pool, namespace)) {
      return fails(
        'PoolForbidden',
        `spec.addressPools: the pool ${name} does not have ${namespace} in its spec.namespaces.`,
      );
    }
    pools.push(pool);
  }
  const offered = new Set(pools.flatMap(({ open }) => open.map(({ version }) => version)));
  // A pod that does not answer is reported by NodesCapable instead.
  const asked = reported.filter(({ pod, error }) => !(error && isReady(pod)));
  if (
    offered.size === 0 &&
    !(asked.length > 0 && asked.every(({ status }) => hasOpenBlock(status?.blocks)))
  ) {
    const causes = pools.map(({ name, fault }) => `${name}: ${fault?.message}`);
    return fails('PoolUnusable', `spec.addressPools: no pool gives addresses. ${causes.join(' ')}`);
  }
  for (const version of offered) {
    const lacking = asked.filter(({ status }) => !hasOpenBlock(status?.blocks, version));
    if (lacking.length === 0) continue;
    const starved = lacking.filter(({ pod }) => !hasOpenBlock(ledgerOf(pod).blocks, version));
    const offering = named.filter(({ pool }) => pool?.open.some((range) => range.version === version));
    if (starved.length === 0 || !offering.every(({ exhausted }) => exhausted)) return fails('AwaitingBlocks');
    const remedy = `Add a range to ${offering.map(({ name }) => name).join(' or ')}.`;
    return fails(
      'PoolExhausted',
      `No IPv${version} block is free for the pods on ${nodesOf(starved)}. ${remedy}`,
    );
  }
  return holds('BlocksAssigned');
}

/** `fatal` is whether the fault also makes the proxy not ready. */
export function judgeNodes(reported: ReportedPod[]): Verdict & { fatal: boolean } {
  const affected = new Map<string, ReportedPod[]>();
  const problems = reported.flatMap(
    (reporter) => reporter.status?.problems.map((problem) => ({ ...problem, reporter })) ?? [],
  );
  for (const { reason, message, reporter } of problems.sort((a, b) => Number(b.fatal) - Number(a.fatal))) {
    const text = `${reason}: ${message}`;
    affected.set(text, [...(affected.get(text) ?? []), reporter]);
  }
  const fatal = problems.some((problem) => problem.fatal);
  const silent = reported.filter(({ pod, error }) => error && isReady(pod));
  if (silent.length > 0 && !fatal) {
    const message = `The operator cannot read the admin API of the pods on ${nodesOf(silent)}: ${silent[0]?.error}. Allow it to reach spec.admin.port on the nodes.`;
    return { ...fails('PodUnreachable', message), fatal: true };
  }
  // Small buffers cost only speed, so they are advice in the message and leave the condition true.
  const advice = podWarnings(reported, (reason) => reason === BUFFERS_CAPPED);
  if (affected.size === 0) {
    const passed = holds('ChecksPassed');
    return { ...passed, message: [passed.message, ...advice].join(' '), fatal };
  }
  const lines = [...affected].map(([text, where]) => `On ${nodesOf(where)}: ${text}`);
  return { ...fails('NodeProblem', [...lines, ...advice].join(' ')), fatal };
}

/**
 * Ready repeats the first fault, or else the first transient reason. `inOrder` has causes before their
 * effects.
 */
export function judgeReadiness(inOrder: Verdict[]): Verdict {
  return inOrder.find(isFault) ?? inOrder.find(({ ok }) => !ok) ?? holds('Serving');
}
