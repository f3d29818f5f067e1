/** The condition Exposed: whether the load balancer that a spec asks for carries both protocols. Pure. */
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { fails, holds, type Verdict } from '../kube/status-writer.js';
import type { Service } from '../kube/trimmed.js';

const MIXED_REMEDY =
  'HTTP/3 needs UDP beside TCP on one port: choose a spec.service.loadBalancerClass that can do that, or the type NodePort.';

/** Kubernetes gives a balancer three ways to say in a Service's status that it left out a port. */
function portError({ status }: Service): string | undefined {
  const condition = status?.conditions?.find(
    (each) => each.type === 'LoadBalancerPortsError' && each.status === 'True',
  );
  if (condition) return condition.message || condition.reason;
  const ports = status?.loadBalancer?.ingress?.flatMap((ingress) => ingress.ports ?? []) ?? [];
  const failed = ports.find(({ error }) => error);
  if (failed) return `${failed.protocol}: ${failed.error}`;
  const missing = ['UDP', 'TCP'].find((wanted) => !ports.some(({ protocol }) => protocol === wanted));
  return ports.length > 0 && missing ? `it lists no ${missing} port` : undefined;
}

/**
 * `complaint` is the Service's latest Warning event, the only way in which most balancers report a
 * failure.
 */
export function judgeExposure(
  spec: MasqueProxySpec | undefined,
  service: Service | undefined,
  complaint: string | undefined,
): Verdict {
  if (spec?.service?.type !== 'LoadBalancer') return holds('NoLoadBalancer');
  if (!service) return fails('LoadBalancerPending');
  const subject = `The load balancer of the Service ${service.metadata.name}`;
  const refusal = portError(service);
  if (refusal) return fails('LoadBalancerRefused', `${subject} refuses a port (${refusal}). ${MIXED_REMEDY}`);
  if (hasAddress(service)) return holds('LoadBalancerReady');
  if (complaint) {
    const remedy = /protocol/i.test(complaint) ? ` ${MIXED_REMEDY}` : '';
    return fails('LoadBalancerRefused', `${subject} has no address (${complaint}).${remedy}`);
  }
  return fails(
    'LoadBalancerPending',
    `${subject} has no address yet. If the cluster has no load balancer, remove spec.service or use the type NodePort.`,
  );
}

export function hasAddress({ status }: Service): boolean {
  return !!status?.loadBalancer?.ingress?.length;
}
