/**
 * Marks each cordoned node with a label, which the proxies' DaemonSets avoid. A DaemonSet always tolerates a
 * cordon, and to name the node in its template instead would replace the pods of every other node.
 */
import { GROUP } from '../../crds/fields.js';
import type { KubeClient } from '../kube/client.js';
import { NODE } from '../kube/kinds.js';
import type { Node } from '../kube/trimmed.js';
import type { World } from '../world/world.js';

export const CORDONED_LABEL = `${GROUP}/cordoned`;

export function isMislabelled({ metadata, spec }: Node): boolean {
  return !!spec.unschedulable !== (metadata.labels?.[CORDONED_LABEL] !== undefined);
}

export async function labelCordon(client: KubeClient, { nodes }: World, name: string): Promise<undefined> {
  const node = nodes.get({ name });
  if (!node || !isMislabelled(node)) return;
  const labels = { [CORDONED_LABEL]: node.spec.unschedulable ? 'true' : null };
  const { resourceVersion } = node.metadata;
  await nodes.sawWrite(await client.merge<Node>(NODE, { name }, { metadata: { resourceVersion, labels } }));
}
