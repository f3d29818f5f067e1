/**
 * Finds the Service ranges of a cluster that serves no ServiceCIDRs, as before Kubernetes 1.33. No object
 * holds them there, but the API server names them when it refuses a cluster IP. Dry runs store nothing.
 */
import { hasCode, type KubeClient } from './client.js';
import { SERVICE } from './kinds.js';

/** A multicast address of each family, which no Service range holds. */
const OUTSIDE = { IPv4: '239.255.255.1', IPv6: 'ff0e::1' };

export async function probeServiceRanges(client: KubeClient, namespace: string): Promise<string[]> {
  const probes = Object.entries(OUTSIDE).map(async ([family, clusterIP]) => {
    const body = {
      metadata: { generateName: 'masque-range-probe-' },
      spec: { clusterIP, ipFamilies: [family], ports: [{ port: 443 }] },
    };
    try {
      await client.send(SERVICE, { namespace }, { method: 'POST', query: { dryRun: 'All' }, body });
      return [];
    } catch (error) {
      // A family that the cluster lacks is refused too, without a range.
      if (!hasCode(error, 422)) throw error;
      return /range of valid IPs is ([\da-f.:]+\/\d+)/.exec(error.message)?.[1] ?? [];
    }
  });
  return (await Promise.all(probes)).flat();
}
