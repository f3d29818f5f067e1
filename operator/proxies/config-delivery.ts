/**
 * Hurries a changed configuration to the pods. The kubelet refreshes a Secret's volume about once a
 * minute, but at once when the pod's object changes. So a nudge is a change to one of the pod's annotations.
 */
import { readReportedRevision } from '../../dataplane/contract/delivered-config.js';
import { CONFIG_REVISION_ANNOTATION } from '../../dataplane/contract/pod-contract.js';
import type { PodReports } from '../fleet/pod-reports.js';
import type { Cache } from '../kube/cache.js';
import type { KubeClient } from '../kube/client.js';
import { inParallel } from '../kube/in-parallel.js';
import { POD } from '../kube/kinds.js';
import type { Pod } from '../kube/trimmed.js';

/** The kubelet may see the pod change before it sees the Secret change, so one nudge can be too early. */
const MAX_NUDGES = 3;
export const NUDGE_INTERVAL_MS = 2000;
const PARALLEL_WRITES = 8;

export class ConfigDelivery {
  /** The uids of the pods that were nudged within the last NUDGE_INTERVAL_MS. */
  private readonly recent = new Set<string>();

  constructor(
    private readonly client: KubeClient,
    private readonly cache: Cache<Pod>,
    private readonly reports: PodReports,
  ) {}

  async deliver(pods: Pod[], revision: string): Promise<void> {
    const running = pods.filter(({ status }) => status.phase === 'Running');
    await inParallel(running, PARALLEL_WRITES, async (pod) => {
      const { uid, annotations } = pod.metadata;
      const [nudgedFor, count] = annotations?.[CONFIG_REVISION_ANNOTATION]?.split('/') ?? [];
      const nudges = nudgedFor === revision ? Number(count) : 0;
      const { status } = this.reports.of(pod);
      const runs = status && readReportedRevision(status.configRevision).revision;
      if (runs === revision) return;
      if (nudges > 0 && (runs === undefined || nudges >= MAX_NUDGES || this.recent.has(uid))) return;

      const metadata = { annotations: { [CONFIG_REVISION_ANNOTATION]: `${revision}/${nudges + 1}` } };
      const written = await this.client.merge<Pod>(POD, pod.metadata, { metadata });
      this.recent.add(uid);
      setTimeout(() => this.recent.delete(uid), NUDGE_INTERVAL_MS).unref();
      await this.cache.sawWrite(written);
    });
  }
}
