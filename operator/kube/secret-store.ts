/** Fetches only the Secrets that a proxy names, and again only when the watch shows a new version. */
import { LRUCache } from 'lru-cache';
import type { NamespacedObject } from '../../crds/objects.js';
import type { Cache } from './cache.js';
import type { KubeClient } from './client.js';
import { keyOf, SECRET, type Reference } from './kinds.js';
import { trimResource, type Secret } from './trimmed.js';
import { isAtLeast } from './watch.js';

/** Room for a thousand ordinary proxies. Past it, the least used are fetched again when needed. */
const MAX_BYTES = 32 * 2 ** 20;

export type SecretData = Record<string, string>;

export function decode(data: SecretData = {}): SecretData {
  return Object.fromEntries(
    Object.entries(data).map(([key, value]) => [key, Buffer.from(value, 'base64').toString()]),
  );
}

export function encode(data: SecretData): SecretData {
  return Object.fromEntries(
    Object.entries(data).map(([key, value]) => [key, Buffer.from(value).toString('base64')]),
  );
}

export class SecretStore {
  private readonly contents = new LRUCache<string, Secret>({
    maxSize: MAX_BYTES,
    sizeCalculation: (secret) => JSON.stringify(secret).length,
  });

  constructor(
    private readonly client: KubeClient,
    private readonly versions: Cache<NamespacedObject>,
  ) {
    versions.onChange((current, previous) => {
      if (previous && !current) this.contents.delete(keyOf(previous.metadata));
    });
  }

  async read(reference: Reference): Promise<Secret | undefined> {
    const version = this.versions.get(reference)?.metadata.resourceVersion;
    if (!version) return undefined;
    const kept = this.contents.get(keyOf(reference));
    if (kept && isAtLeast(kept.metadata.resourceVersion, version)) return kept;
    const secret = await this.client.get<Secret>(SECRET, reference);
    return secret && this.keep(secret);
  }

  /** Takes what a write returned, and resolves when `read` will give it. */
  async wrote(secret: Secret): Promise<void> {
    this.keep(secret);
    await this.versions.sawWrite(secret);
  }

  private keep({ metadata, data }: Secret): Secret {
    const secret = trimResource({ metadata, data });
    this.contents.set(keyOf(metadata), secret);
    return secret;
  }
}
