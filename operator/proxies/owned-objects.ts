/** Writes the objects that belong to a MasqueProxy: only when they differ, and never over someone else's. */
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { GROUP } from '../../crds/fields.js';
import type { MasqueProxy, NamespacedObject, OwnerReference } from '../../crds/objects.js';
import { PROXY_LABEL } from '../../dataplane/contract/pod-contract.js';
import type { Cache } from '../kube/cache.js';
import { hasCode, USER_AGENT, type KubeClient } from '../kube/client.js';
import { MASQUE_PROXY, SECRET, type Kind } from '../kube/kinds.js';
import { encode, type SecretData, type SecretStore } from '../kube/secret-store.js';
import { Fault } from '../kube/status-writer.js';
import type { Secret } from '../kube/trimmed.js';

/** A digest of what was last applied. It reveals that we dropped a field, which `contains` cannot see. */
const APPLIED_ANNOTATION = `${GROUP}/applied`;

export interface Desired {
  metadata: {
    namespace: string;
    name: string;
    labels: Record<string, string>;
    annotations?: Record<string, string>;
    ownerReferences: OwnerReference[];
  };
  spec?: object;
}

export function digest(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);
}

export function labelsFor(proxy: MasqueProxy): Record<string, string> {
  return {
    [PROXY_LABEL]: proxy.metadata.name,
    'app.kubernetes.io/name': 'masque-proxy',
    'app.kubernetes.io/managed-by': USER_AGENT,
  };
}

/** The garbage collector deletes what has this metadata, so no finalizer is needed and nothing can hang. */
export function ownedMetadata(proxy: MasqueProxy, name: string): Desired['metadata'] {
  const { apiVersion, kind } = MASQUE_PROXY;
  const owner = { apiVersion, kind, name: proxy.metadata.name, uid: proxy.metadata.uid, controller: true };
  return { namespace: proxy.metadata.namespace, name, labels: labelsFor(proxy), ownerReferences: [owner] };
}

/** The API server respells quantities: 0.5 as 500m, and 1024Mi as 1Gi. NaN for any other text. */
function quantity(text: unknown): number {
  const [, digits, unit = '', binary] = /^([\d.]+)([mkKMGTPE]?)(i?)$/.exec(String(text)) ?? [];
  const power = unit === 'm' ? -1 : unit ? 'KMGTPE'.indexOf(unit.toUpperCase()) + 1 : 0;
  return Number((Number(digits) * (binary ? 1024 : 1000) ** power).toPrecision(12));
}

/** The API server adds defaults and drops empty values, so the live object need only contain ours. */
export function contains(live: unknown, wanted: unknown): boolean {
  if (wanted === undefined || (typeof wanted === 'string' && quantity(wanted) === quantity(live)))
    return true;
  if (typeof wanted !== 'object' || wanted === null)
    return live === wanted || (live === undefined && !wanted);
  return Object.entries(wanted).every(([key, value]) => contains(Reflect.get(Object(live), key), value));
}

function requireOurs(kind: Kind, live: NamespacedObject | undefined, { metadata }: Desired): void {
  if (!live || live.metadata.labels?.[PROXY_LABEL] === metadata.labels[PROXY_LABEL]) return;
  const remedy = 'Remove it, or give the MasqueProxy another name.';
  throw new Fault('NameTaken', `The ${kind.kind} ${metadata.name} exists and is not this proxy's. ${remedy}`);
}

/** Turns a refusal that trying again would not mend into a condition. */
async function explained<T>(kind: Kind, write: Promise<T>): Promise<T> {
  try {
    return await write;
  } catch (error) {
    if (!hasCode(error, 400, 403, 413, 422)) throw error;
    throw new Fault('WriteRefused', `The API server refused the ${kind.kind}: ${error.message}`);
  }
}

export class OwnedObjects {
  /** Objects as our last apply left them. If a webhook changed one, applying it again would loop for ever. */
  private readonly applied = new WeakSet<NamespacedObject>();

  constructor(
    private readonly client: KubeClient,
    private readonly secrets: SecretStore,
  ) {}

  async apply<T extends NamespacedObject>(cache: Cache<T>, wanted: Desired): Promise<void> {
    const annotations = { ...wanted.metadata.annotations, [APPLIED_ANNOTATION]: digest(wanted) };
    const desired = { ...wanted, metadata: { ...wanted.metadata, annotations } };
    const cached = cache.get(desired.metadata);
    if (cached && contains(cached, this.applied.has(cached) ? { metadata: { annotations } } : desired))
      return;
    // The cache sees only what has our label.
    requireOurs(cache.kind, cached ?? (await this.client.get<T>(cache.kind, desired.metadata)), desired);
    const written = await explained(cache.kind, this.client.apply<T>(cache.kind, desired));
    await cache.sawWrite(written);
    const echoed = cache.get(desired.metadata);
    if (echoed && echoed.metadata.resourceVersion === written.metadata.resourceVersion)
      this.applied.add(echoed);
  }

  async remove<T extends NamespacedObject>(cache: Cache<T>, wanted: Desired['metadata']): Promise<void> {
    const live = cache.get(wanted);
    if (!live?.metadata.annotations?.[APPLIED_ANNOTATION] || live.metadata.deletionTimestamp) return;
    await this.client.delete(cache.kind, live.metadata);
    await cache.sawDeletion(live);
  }

  async readSecret(proxy: MasqueProxy, name: string): Promise<Secret | undefined> {
    const metadata = ownedMetadata(proxy, name);
    const secret = await this.secrets.read(metadata);
    requireOurs(SECRET, secret, { metadata });
    return secret;
  }

  /**
   * Makes the Secret hold exactly `data`, and adopts one that an earlier proxy of this name left. It is
   * a create or a compare-and-swap on `seen`, so a stale cache can never replace a key that is in use.
   */
  async writeSecret(
    proxy: MasqueProxy,
    name: string,
    seen: Secret | undefined,
    data: SecretData,
    type = 'Opaque',
  ): Promise<void> {
    const metadata = ownedMetadata(proxy, name);
    const encoded = encode(data);
    let write: Promise<Secret>;
    if (seen) {
      const owned = seen.metadata.ownerReferences?.some(({ uid }) => uid === proxy.metadata.uid);
      if (owned && isDeepStrictEqual(seen.data ?? {}, encoded)) return;
      const removed = Object.fromEntries(Object.keys(seen.data ?? {}).map((key) => [key, null]));
      const { resourceVersion } = seen.metadata;
      write = this.client.merge(SECRET, metadata, {
        metadata: { ...metadata, resourceVersion },
        data: { ...removed, ...encoded },
      });
    } else {
      const secret = { metadata, type, data: encoded };
      write = this.client.create(SECRET, secret);
    }
    await this.secrets.wrote(await explained(SECRET, write));
  }
}
