import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { workloadName } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import type { MasqueProxyStatus } from '../../crds/statuses.js';
import { PROXY_LABEL } from '../../dataplane/contract/pod-contract.js';
import { ADMIN_PORT } from '../world/pod-facts.js';
import { ownedMetadata, type Desired } from './owned-objects.js';

/** One for each proxy, because a PodMonitor can take a token only from its own namespace. */
export function renderPodMonitor(
  proxy: MasqueProxy,
  spec: MasqueProxySpec,
  { secrets, serverName }: MasqueProxyStatus,
  hasCa: boolean,
  labels: Record<string, string>,
): Desired {
  // A certificate that comes without its CA is checked against Prometheus's own roots.
  const ca = hasCa ? { secret: { name: secrets?.tls, key: 'ca.crt' } } : undefined;
  const endpoint = {
    port: ADMIN_PORT,
    authorization: { credentials: { name: secrets?.admin, key: 'token' } },
    ...(spec.admin.tls && { scheme: 'https', tlsConfig: { serverName, ca } }),
    // The dashboards and alerts select on these.
    relabelings: [
      { targetLabel: 'job', replacement: 'masque-proxy' },
      {
        targetLabel: 'proxy',
        sourceLabels: [`__meta_kubernetes_pod_label_${PROXY_LABEL.replace(/\W/g, '_')}`],
      },
      { targetLabel: 'node', sourceLabels: ['__meta_kubernetes_pod_node_name'] },
    ],
  };
  const metadata = ownedMetadata(proxy, workloadName(proxy.metadata.name));
  return {
    metadata: { ...metadata, labels: { ...labels, ...metadata.labels } },
    spec: {
      selector: { matchLabels: { [PROXY_LABEL]: proxy.metadata.name } },
      podMetricsEndpoints: [endpoint],
    },
  };
}
