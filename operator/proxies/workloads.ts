/** What runs a MasqueProxy's pods: a DaemonSet or, with `spec.replicas`, a Deployment and its budget. Pure. */
import type {
  V1DaemonSetSpec,
  V1DeploymentSpec,
  V1PodDisruptionBudgetSpec,
  V1PodTemplateSpec,
} from '@kubernetes/client-node';
import { milliseconds } from '../../crds/fields.js';
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { workloadName } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import { rolloutOf } from '../../crds/rollout.js';
import { PROXY_LABEL } from '../../dataplane/contract/pod-contract.js';
import type { DaemonSet } from '../kube/trimmed.js';
import { CORDONED_LABEL } from './cordons.js';
import { contains, ownedMetadata, type Desired } from './owned-objects.js';
import { firstReleaseTemplate, podTemplate, type PodSettings } from './pod-template.js';

/** A surge pod could not bind the ports of the one that it replaces. */
const ONE_AT_A_TIME = { type: 'RollingUpdate', rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } };

function selectorOf({ metadata }: MasqueProxy): { matchLabels: Record<string, string> } {
  return { matchLabels: { [PROXY_LABEL]: metadata.name } };
}

function owned(proxy: MasqueProxy, spec: object): Desired {
  return { metadata: ownedMetadata(proxy, workloadName(proxy.metadata.name)), spec };
}

function common(proxy: MasqueProxy, spec: MasqueProxySpec, template: V1PodTemplateSpec): V1DaemonSetSpec {
  const minReadySeconds = Math.ceil(milliseconds(rolloutOf(spec).minReady) / 1000);
  return { selector: selectorOf(proxy), minReadySeconds, revisionHistoryLimit: 2, template };
}

/**
 * An upgrade of the operator alone must replace no pod. So a `live` DaemonSet that 0.1.0 made keeps its
 * template until something else changes it.
 */
export function renderDaemonSet(
  proxy: MasqueProxy,
  spec: MasqueProxySpec,
  settings: PodSettings,
  live?: DaemonSet,
): Desired {
  const notCordoned = { matchExpressions: [{ key: CORDONED_LABEL, operator: 'DoesNotExist' }] };
  const affinity = {
    nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms: [notCordoned] } },
  };
  const released = firstReleaseTemplate(proxy, spec, settings);
  const kept = live && !live.spec.template.spec.affinity && contains(live.spec.template, released);
  const template = kept ? released : podTemplate(proxy, spec, settings, { affinity });
  const daemonSet: V1DaemonSetSpec = { ...common(proxy, spec, template), updateStrategy: ONE_AT_A_TIME };
  return owned(proxy, daemonSet);
}

export function renderDeployment(proxy: MasqueProxy, spec: MasqueProxySpec, settings: PodSettings): Desired {
  const labelSelector = selectorOf(proxy);
  // The ports alone would let two pods share a node while the ports change.
  const onePerNode = { labelSelector, topologyKey: 'kubernetes.io/hostname' };
  const overZones = {
    labelSelector,
    matchLabelKeys: ['pod-template-hash'],
    topologyKey: 'topology.kubernetes.io/zone',
    maxSkew: 1,
    whenUnsatisfiable: 'ScheduleAnyway',
  };
  const template = podTemplate(proxy, spec, settings, {
    affinity: { podAntiAffinity: { requiredDuringSchedulingIgnoredDuringExecution: [onePerNode] } },
    topologySpreadConstraints: [overZones],
  });
  const deployment: V1DeploymentSpec = {
    ...common(proxy, spec, template),
    replicas: spec.replicas,
    strategy: ONE_AT_A_TIME,
    // The operator judges progress by itself, and this must only exceed `minReadySeconds`.
    progressDeadlineSeconds: 2 ** 31 - 1,
  };
  return owned(proxy, deployment);
}

export function renderDisruptionBudget(proxy: MasqueProxy): Desired {
  const budget: V1PodDisruptionBudgetSpec = {
    selector: selectorOf(proxy),
    maxUnavailable: 1,
    unhealthyPodEvictionPolicy: 'AlwaysAllow',
  };
  return owned(proxy, budget);
}
