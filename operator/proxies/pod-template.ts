/**
 * A MasqueProxy's pods. Pure. The pods have the host's network, so the image, command, volumes and
 * privileges come from the operator's own flags and never from the spec. Whatever a running pod can take
 * from its configuration stays out of the template, where a change would restart it.
 */
import path from 'node:path';
import type {
  V1Container,
  V1PodSpec,
  V1PodTemplateSpec,
  V1Probe,
  V1SecurityContext,
  V1Volume,
} from '@kubernetes/client-node';
import { GROUP, milliseconds } from '../../crds/fields.js';
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { secretName } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import { rolloutOf } from '../../crds/rollout.js';
import {
  ASSIGNMENT_ANNOTATION,
  ASSIGNMENT_FILE,
  CONFIG_FILE,
  KUBELET_READINESS_PATH,
} from '../../dataplane/contract/pod-contract.js';
import { SERVER_ID_VARIABLE } from '../../dataplane/contract/quic-lb.js';
import { MANIFESTS_KEY } from '../fleet/stored-configuration.js';
import { ADMIN_PORT, CONTAINER, FORWARDS_IP_ANNOTATION, QUIC_PORT } from '../world/pod-facts.js';
import { digest, labelsFor } from './owned-objects.js';
import { nodeSelectorOf } from './placement.js';

export interface PodSettings {
  image: string;
  pullPolicy?: string;
  pullSecrets: string[];
  priorityClass?: string;
  /** For want of `priorityClass`. Unlike that, it replaces no pod of 0.1.0. */
  defaultPriorityClass?: string;
  /** HostPath, Privileged, or the resource of a device plugin that gives /dev/net/tun. */
  tunAccess: string;
}

/** Asks the AWS Load Balancer Controller to give the named containers a server ID. */
const AWS_QUIC_ANNOTATION = 'service.beta.kubernetes.io/aws-load-balancer-quic-enabled-containers';
const NOBODY = 65532;
const FIRST_UNPRIVILEGED_PORT = 1024;
/** After the drain: time to close what is left and to remove the device, routes and rules. */
const CLEAN_UP_SECONDS = 10;
/** A pod that requests nothing is the first to be evicted, and gets the least CPU on a busy node. */
const DEFAULT_REQUESTS = { cpu: '100m', memory: '128Mi' };

function securityContext(spec: MasqueProxySpec, { tunAccess }: PodSettings): V1SecurityContext {
  const forwardsIp = spec.addressPools.length > 0;
  if (forwardsIp && tunAccess === 'Privileged')
    return { privileged: true, runAsUser: 0, readOnlyRootFilesystem: true };
  // The sysctl that opens low ports to all cannot be set for a pod on the host's network.
  const lowPort = Math.min(spec.port, spec.admin.port) < FIRST_UNPRIVILEGED_PORT;
  const add = [...(forwardsIp ? ['NET_ADMIN'] : []), ...(lowPort ? ['NET_BIND_SERVICE'] : [])];
  return {
    // Kubernetes grants no ambient capabilities, so those added take effect only for root.
    runAsUser: add.length > 0 ? 0 : NOBODY,
    runAsGroup: NOBODY,
    runAsNonRoot: add.length === 0,
    capabilities: { drop: ['ALL'], add },
    allowPrivilegeEscalation: false,
    readOnlyRootFilesystem: true,
    seccompProfile: { type: 'RuntimeDefault' },
  };
}

function mounts(proxy: MasqueProxy, hostTun: boolean): { volume: V1Volume; mountPath: string }[] {
  const config = {
    secretName: secretName(proxy.metadata.name, 'config'),
    items: [{ key: MANIFESTS_KEY, path: MANIFESTS_KEY }],
  };
  const fieldRef = { fieldPath: `metadata.annotations['${ASSIGNMENT_ANNOTATION}']` };
  const assignment = { items: [{ path: path.basename(ASSIGNMENT_FILE), fieldRef }] };
  // The folder, not the device: on a node without one the pod then starts, and says what is missing.
  const tun = { name: 'tun', hostPath: { path: '/dev/net', type: 'DirectoryOrCreate' } };
  return [
    { volume: { name: 'config', secret: config }, mountPath: path.dirname(CONFIG_FILE) },
    { volume: { name: 'assignment', downwardAPI: assignment }, mountPath: path.dirname(ASSIGNMENT_FILE) },
    { volume: { name: 'scratch', emptyDir: { sizeLimit: '16Mi' } }, mountPath: '/tmp' },
    ...(hostTun ? [{ volume: tun, mountPath: '/dev/net' }] : []),
  ];
}

function resources(spec: MasqueProxySpec, device: string | undefined): V1Container['resources'] {
  const text = (quantities: object = {}): Record<string, string> =>
    Object.fromEntries(Object.entries(quantities).map(([name, value]) => [name, String(value)]));
  return {
    requests: text(spec.resources?.requests),
    limits: { ...text(spec.resources?.limits), ...(device && { [device]: '1' }) },
  };
}

function render(
  proxy: MasqueProxy,
  spec: MasqueProxySpec,
  settings: PodSettings,
  readinessPath: string,
): V1PodTemplateSpec & { spec: V1PodSpec } {
  const forwardsIp = spec.addressPools.length > 0;
  const device = forwardsIp && settings.tunAccess.includes('/') ? settings.tunAccess : undefined;
  const volumes = mounts(proxy, forwardsIp && !device);
  const probe = (route: string, periodSeconds: number, failureThreshold: number): V1Probe => ({
    httpGet: { path: route, port: ADMIN_PORT, scheme: spec.admin.tls ? 'HTTPS' : 'HTTP' },
    periodSeconds,
    failureThreshold,
    timeoutSeconds: 5,
  });
  const ports = [
    { name: QUIC_PORT, containerPort: spec.port, protocol: 'UDP' },
    { name: 'https', containerPort: spec.port, protocol: 'TCP' },
    { name: ADMIN_PORT, containerPort: spec.admin.port, protocol: 'TCP' },
  ];
  const { quicLB } = spec.loadBalancer;
  const nodeAddress = { name: SERVER_ID_VARIABLE, valueFrom: { fieldRef: { fieldPath: 'status.hostIP' } } };
  const container: V1Container = {
    name: CONTAINER,
    image: settings.image,
    imagePullPolicy: settings.pullPolicy,
    command: ['masque', 'serve', '-f', CONFIG_FILE, '--assignment', ASSIGNMENT_FILE],
    env: quicLB?.serverIdFrom === 'NodeAddress' ? [nodeAddress] : undefined,
    // Declared, so that the scheduler keeps two pods with one port apart.
    ports: ports.map((port) => ({ ...port, hostPort: port.containerPort })),
    readinessProbe: probe(readinessPath, 2, 3),
    // A restart ends every tunnel, so a pod that is only busy gets two minutes.
    livenessProbe: probe('/healthz', 10, 12),
    resources: resources(spec, device),
    securityContext: securityContext(spec, settings),
    terminationMessagePolicy: 'FallbackToLogsOnError',
    volumeMounts: volumes.map(({ volume, mountPath }) => ({
      name: volume.name,
      mountPath,
      readOnly: !volume.emptyDir,
    })),
  };
  const annotations = {
    // A pod cannot change its number of workers, so a change must make new pods.
    [`${GROUP}/workers`]: String(spec.workers ?? 'auto'),
    // Nor the form of its connection IDs.
    ...(quicLB && { [`${GROUP}/quic-lb`]: digest(quicLB) }),
    ...(quicLB?.serverIdFrom === 'AWS' && { [AWS_QUIC_ANNOTATION]: CONTAINER }),
    ...(forwardsIp && { [FORWARDS_IP_ANNOTATION]: 'true' }),
  };
  const stoppingMs = milliseconds(rolloutOf(spec).shutdownDelay) + milliseconds(spec.drainTimeout);
  return {
    metadata: { labels: labelsFor(proxy), annotations },
    spec: {
      hostNetwork: true,
      dnsPolicy: 'ClusterFirstWithHostNet',
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      terminationGracePeriodSeconds: Math.ceil(stoppingMs / 1000) + CLEAN_UP_SECONDS,
      nodeSelector: nodeSelectorOf(spec),
      tolerations: spec.tolerations,
      priorityClassName: settings.priorityClass,
      imagePullSecrets: settings.pullSecrets.map((name) => ({ name })),
      containers: [container],
      volumes: volumes.map(({ volume }) => volume),
    },
  };
}

/** Without the defaults that have come since 0.1.0. */
export function firstReleaseTemplate(
  proxy: MasqueProxy,
  spec: MasqueProxySpec,
  settings: PodSettings,
): V1PodTemplateSpec {
  return render(proxy, { ...spec, service: undefined }, settings, '/readyz');
}

export function podTemplate(
  proxy: MasqueProxy,
  spec: MasqueProxySpec,
  settings: PodSettings,
  placement: Pick<V1PodSpec, 'affinity' | 'topologySpreadConstraints'>,
): V1PodTemplateSpec {
  const { requests, limits = {} } = spec.resources ?? {};
  // Kubernetes makes a limit the request too.
  const defaults = Object.entries(DEFAULT_REQUESTS).filter(([name]) => !(name in limits));
  const template = render(
    proxy,
    { ...spec, resources: { requests: { ...Object.fromEntries(defaults), ...requests }, limits } },
    { ...settings, priorityClass: settings.priorityClass ?? settings.defaultPriorityClass },
    KUBELET_READINESS_PATH,
  );
  return { ...template, spec: { ...template.spec, ...placement } };
}
