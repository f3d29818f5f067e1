/** Keeps a copy of one collection: list, then watch, through errors, expired history and silent stalls. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { KubeObject } from '../../crds/objects.js';
import { retryDelay } from './backoff.js';
import { ApiError, hasCode, type KubeClient, type List } from './client.js';
import { keyOf, type Kind } from './kinds.js';

/** Bounds the memory of a listing: each page is trimmed before the next is read. */
const PAGE_SIZE = '250';
/** Short, so that the operator is back soon after the API server is. */
const LONGEST_RETRY_MS = 5000;
/** A fresh listing mends whatever a faulty watch has missed. */
const RELIST_MS = 600_000;
/** How often to look for a CRD that is not installed. */
const ABSENT_RETRY_MS = 30_000;
/** How long our own write may take to come back through the watch before the watch counts as stalled. */
const ECHO_TIMEOUT_MS = 5000;

export type RestartCause = 'error' | 'expired' | 'stalled';

export interface WatchOptions<T> {
  kind: Kind;
  namespace?: string;
  labelSelector?: string;
  /** Asks for metadata alone, so that the contents of Secrets never reach this process. */
  metadataOnly?: boolean;
  /** The kind's CRD need not be installed. */
  optional?: boolean;
  /** The server is asked to end each watch after this long. One that outlasts it has stalled. */
  timeoutMs: number;
  /** Keeps what the operator reads of an object. */
  trim(object: T): T;
  onChange(current: T | undefined, previous: T | undefined): void;
  onRestart(cause: RestartCause, error: unknown): void;
}

type WatchEvent<T> =
  | { type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; object: T }
  | { type: 'ERROR'; object: { code: number; message: string } };

/** Resource versions of one kind are ordered as integers. */
export function isAtLeast(version: string, other: string): boolean {
  return version.length === other.length ? version >= other : version.length > other.length;
}

function metadataHeaders(as: string): Record<string, string> {
  return { accept: `application/json;as=${as};g=meta.k8s.io;v=v1` };
}

export class Watch<T extends KubeObject> {
  objects = new Map<string, T>();
  /** `objects` is the collection exactly as it was at this version. Empty before the first listing. */
  version = '';
  /** False while the kind's CRD is missing. */
  served = true;
  /** When the server last showed that the copy is current, by performance.now(). */
  heardAt = performance.now();

  private listedAt = -Infinity;
  private attempt = new AbortController();
  private stopped = false;
  private readonly waiters = new Set<() => void>();

  constructor(
    private readonly client: KubeClient,
    private readonly options: WatchOptions<T>,
  ) {}

  async run(): Promise<void> {
    for (let failures = 0; !this.stopped;) {
      const { signal } = (this.attempt = new AbortController());
      const startedAt = performance.now();
      let pauseMs: number;
      try {
        if (startedAt - this.listedAt > RELIST_MS) await this.list(signal);
        await this.follow(signal);
        failures = 0;
        // A server that ends every watch at once must not be asked in a tight loop.
        pauseMs = startedAt + 1000 - performance.now();
      } catch (error) {
        if (signal.aborted) continue;
        pauseMs = this.recover(error, ++failures, performance.now() - startedAt);
      }
      if (pauseMs > 0) await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
  }

  stop(): void {
    this.stopped = true;
    this.attempt.abort();
    this.wake();
  }

  /** Lists anew. Resolves when the copy is at least as new as the moment of this call. */
  async refresh(): Promise<void> {
    const askedAt = performance.now();
    this.listAgain();
    while (this.listedAt < askedAt && !this.stopped) await this.change();
  }

  /** Waits for the copy to show a write of ours, so that the next decision does not repeat it. */
  async until(shown: () => boolean): Promise<void> {
    const deadline = performance.now() + ECHO_TIMEOUT_MS;
    while (!shown() && !this.stopped) {
      if (performance.now() >= deadline) {
        this.options.onRestart('stalled', new Error('A write did not come back through the watch.'));
        return this.refresh();
      }
      await this.change(deadline - performance.now());
    }
  }

  private change(timeoutMs?: number): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer);
        this.waiters.delete(done);
        resolve();
      };
      const timer = timeoutMs === undefined ? undefined : setTimeout(done, timeoutMs);
      this.waiters.add(done);
    });
  }

  private wake(): void {
    for (const waiter of this.waiters) waiter();
  }

  private listAgain(): void {
    this.listedAt = -Infinity;
    this.attempt.abort();
  }

  /** Handles a failed list or watch, and returns how long to pause before the next. */
  private recover(error: unknown, failures: number, lastedMs: number): number {
    if (this.options.optional && hasCode(error, 403, 404)) {
      this.served = false;
      this.replace(new Map(), this.version, performance.now());
      return ABSENT_RETRY_MS;
    }
    // 410 says that the history since our version is gone; 504, that this server has not reached it.
    const expired = hasCode(error, 410, 504);
    if (expired) this.listedAt = -Infinity;
    this.options.onRestart(
      expired ? 'expired' : lastedMs > this.options.timeoutMs ? 'stalled' : 'error',
      error,
    );
    return retryDelay(failures, LONGEST_RETRY_MS, error);
  }

  private async list(signal: AbortSignal): Promise<void> {
    const { kind, namespace, labelSelector, metadataOnly, trim } = this.options;
    const headers = metadataOnly ? metadataHeaders('PartialObjectMetadataList') : undefined;
    const startedAt = performance.now();
    const objects = new Map<string, T>();
    let page: List<T> | undefined;
    do {
      const query: Record<string, string | undefined> = {
        labelSelector,
        limit: PAGE_SIZE,
        continue: page?.metadata.continue,
      };
      page = await this.client.send<List<T>>(kind, { namespace }, { query, headers, signal });
      // An empty list of metadata has null for its items.
      for (const item of page.items ?? []) objects.set(keyOf(item.metadata), trim(item));
    } while (page.metadata.continue);
    signal.throwIfAborted();
    this.served = true;
    this.replace(objects, page.metadata.resourceVersion, startedAt);
  }

  private replace(objects: Map<string, T>, version: string, listedAt: number): void {
    const previous = this.objects;
    this.objects = objects;
    this.listedAt = listedAt;
    this.advance(version);
    for (const key of new Set([...previous.keys(), ...objects.keys()])) {
      const [before, after] = [previous.get(key), objects.get(key)];
      if (before?.metadata.resourceVersion !== after?.metadata.resourceVersion)
        this.options.onChange(after, before);
    }
  }

  private advance(version: string): void {
    this.version = version;
    this.heardAt = performance.now();
    this.wake();
  }

  private async follow(signal: AbortSignal): Promise<void> {
    if (!this.served) return this.list(signal);
    const { kind, namespace, labelSelector, metadataOnly, timeoutMs } = this.options;
    const query = {
      watch: 'true',
      allowWatchBookmarks: 'true',
      resourceVersion: this.version,
      timeoutSeconds: String(Math.ceil(timeoutMs / 1000)),
      labelSelector,
    };
    const headers = metadataOnly ? metadataHeaders('PartialObjectMetadata') : undefined;
    const request = { query, headers, signal, timeoutMs: timeoutMs + ECHO_TIMEOUT_MS };
    const response = await this.client.open(kind, { namespace }, request);
    let partial = '';
    for await (const chunk of response.setEncoding('utf8')) {
      const lines = (partial + chunk).split('\n');
      partial = lines.pop()!;
      for (const line of lines) if (line) this.handle(JSON.parse(line));
    }
    this.heardAt = performance.now();
  }

  private handle(event: WatchEvent<T>): void {
    if (event.type === 'ERROR') throw new ApiError(event.object.code, event.object.message);
    this.advance(event.object.metadata.resourceVersion);
    if (event.type === 'BOOKMARK') return;
    const key = keyOf(event.object.metadata);
    const previous = this.objects.get(key);
    const object = this.options.trim(event.object);
    if (event.type === 'DELETED') {
      this.objects.delete(key);
      // The event has the object's last state, which may be newer than our copy.
      this.options.onChange(undefined, object);
    } else {
      this.objects.set(key, object);
      this.options.onChange(object, previous);
    }
  }
}
