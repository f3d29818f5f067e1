/** A local copy of the objects of one kind, kept current by one Watch for each watched namespace. */
import type { KubeObject } from '../../crds/objects.js';
import type { KubeClient } from './client.js';
import { keyOf, type Kind, type Reference } from './kinds.js';
import { isAtLeast, Watch, type WatchOptions } from './watch.js';

export type CacheOptions<T> = Omit<WatchOptions<T>, 'namespace' | 'onChange'> & {
  /** Empty for all of them, or for a cluster-scoped kind. */
  namespaces: string[];
};

type Listener<T> = (current: T | undefined, previous: T | undefined) => void;

export class Cache<T extends KubeObject> {
  readonly kind: Kind;
  private readonly watches = new Map<string | undefined, Watch<T>>();
  private readonly listeners: Listener<T>[] = [];

  constructor(client: KubeClient, options: CacheOptions<T>) {
    this.kind = options.kind;
    const onChange: Listener<T> = (current, previous) => {
      for (const listener of this.listeners) listener(current, previous);
    };
    for (const namespace of options.namespaces.length > 0 ? options.namespaces : [undefined]) {
      this.watches.set(namespace, new Watch(client, { ...options, namespace, onChange }));
    }
  }

  /** The version that the whole copy shows. Only a kind with a single watch has one. */
  get version(): string {
    return this.watches.get(undefined)?.version ?? '';
  }

  /** False while the API server does not offer this kind to us, as when its CRD is not installed. */
  get served(): boolean {
    return [...this.watches.values()].every((watch) => watch.served);
  }

  /** The time since the API server last showed that a Watch is current, for the stalest of them. */
  get ageMs(): number {
    return performance.now() - Math.min(...[...this.watches.values()].map((watch) => watch.heardAt));
  }

  onChange(listener: Listener<T>): void {
    this.listeners.push(listener);
  }

  covers(namespace: string): boolean {
    return this.watchOf({ namespace }) !== undefined;
  }

  get(reference: Reference): T | undefined {
    return this.watchOf(reference)?.objects.get(keyOf(reference));
  }

  list(): T[] {
    return [...this.watches.values()].flatMap((watch) => [...watch.objects.values()]);
  }

  start(): void {
    for (const watch of this.watches.values()) void watch.run();
  }

  stop(): void {
    for (const watch of this.watches.values()) watch.stop();
  }

  async refresh(): Promise<void> {
    await Promise.all([...this.watches.values()].map((watch) => watch.refresh()));
  }

  /** Resolves once the copy shows the write that returned `written`. */
  async sawWrite(written: KubeObject): Promise<void> {
    const watch = this.watchOf(written.metadata);
    await watch?.until(() => isAtLeast(watch.version, written.metadata.resourceVersion));
  }

  async sawDeletion({ metadata }: KubeObject): Promise<void> {
    // A finalizer may keep the object, but the deletion has then changed its version.
    const shown = (): boolean => this.get(metadata)?.metadata.resourceVersion !== metadata.resourceVersion;
    await this.watchOf(metadata)?.until(shown);
  }

  private watchOf({ namespace }: Reference): Watch<T> | undefined {
    return this.watches.get(namespace) ?? this.watches.get(undefined);
  }
}
