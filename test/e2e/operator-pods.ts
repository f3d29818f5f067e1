import { OPERATOR_NAMESPACE, type Cluster } from '../cluster/cluster.js';
import { waitFor } from '../lab/index.js';
import { isReady, SETTLE_MS } from './deployed-proxy.js';

export const IN_SYSTEM = ['-n', OPERATOR_NAMESPACE];

export function operatorPods({ kubectl }: Cluster): Promise<any[]> {
  return kubectl.list('pods', ...IN_SYSTEM, '-l', 'app.kubernetes.io/component=operator');
}

export async function lease({ kubectl }: Cluster): Promise<{ holderIdentity: string; renewTime: string }> {
  return (await kubectl.get('lease', 'masque-operator', ...IN_SYSTEM)).spec;
}

/** Waits until both replicas are ready and one of them is seen to renew the Lease, and gives that pod. */
export async function settledLeader(cluster: Cluster): Promise<any> {
  const before = await waitFor('the Lease', () => lease(cluster), SETTLE_MS);
  return waitFor(
    'a leader among two ready replicas',
    async () => {
      const { holderIdentity, renewTime } = await lease(cluster);
      if (renewTime === before.renewTime) return undefined;
      const pods = await operatorPods(cluster);
      const leader = pods.find((pod) => holderIdentity.startsWith(pod.metadata.name));
      return pods.length === 2 && pods.every(isReady) && leader;
    },
    SETTLE_MS,
  );
}
