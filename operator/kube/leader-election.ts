/**
 * Leader election on a Lease. No clock is compared with another: a follower takes over when the Lease
 * has not changed for its duration, and the leader stops writing well before that, counted from the
 * moment at which it began its last successful renewal.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Metadata } from '../../crds/objects.js';
import { hasCode, type KubeClient } from './client.js';
import { LEASE } from './kinds.js';

const LEASE_SECONDS = 15;
/** The rest of the lease is the margin for a write that is already on its way. */
const WRITE_WINDOW_MS = 10_000;
const RENEW_MS = 2000;
/** Shorter, because a takeover waits for it twice: to see the last renewal, and to see the Lease expire. */
const OBSERVE_MS = 1000;
const REQUEST_TIMEOUT_MS = 4000;

interface Lease {
  metadata: Pick<Metadata, 'name' | 'namespace'> & { resourceVersion?: string };
  spec: {
    holderIdentity?: string;
    leaseDurationSeconds?: number;
    acquireTime?: string;
    renewTime?: string;
    leaseTransitions?: number;
  };
}

export class NotLeaderError extends Error {
  constructor() {
    super('This replica is not the leader.');
  }
}

export interface ElectionOptions {
  namespace: string;
  name: string;
  identity: string;
  log: Logger;
  onChange(leading: boolean): void;
}

/** The API server takes only times with six fractional digits here. */
function microTime(): string {
  return new Date().toISOString().replace('Z', '000Z');
}

export class LeaderElection {
  private renewedAt = { monotonic: -Infinity, wall: -Infinity };
  private observed?: { lease: Lease; at: number };
  private announced = false;
  private readonly stopping = new AbortController();
  private loop?: Promise<void>;

  constructor(
    private readonly client: KubeClient,
    private readonly options: ElectionOptions,
  ) {}

  /**
   * Reads the clocks, not a timer, so the answer is right as soon as a paused process resumes. It needs both:
   * the monotonic clock stands still while a machine is suspended, and the wall clock can be set back.
   */
  get leading(): boolean {
    const { monotonic, wall } = this.renewedAt;
    return Math.max(performance.now() - monotonic, Date.now() - wall) < WRITE_WINDOW_MS;
  }

  start(): void {
    this.loop = this.campaign();
  }

  /** Gives the Lease up, so that a follower need not wait for it to expire. */
  async stop(): Promise<void> {
    this.stopping.abort();
    await this.loop;
    const held = this.leading && this.observed?.lease;
    this.resign();
    if (!held) return;
    await this.write({ ...held, spec: { ...held.spec, holderIdentity: '' } }).catch((error: unknown) =>
      this.options.log.warn({ err: error }, 'cannot release the lease'),
    );
  }

  private async campaign(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      try {
        await this.acquireOrRenew();
      } catch (error) {
        // A conflict only says that another replica was quicker.
        if (!hasCode(error, 409)) this.options.log.warn({ err: error }, 'cannot read or renew the lease');
      }
      this.announce();
      await sleep(this.leading ? RENEW_MS : OBSERVE_MS, undefined, { signal }).catch(() => {});
    }
  }

  private async acquireOrRenew(): Promise<void> {
    const { namespace, name, identity } = this.options;
    const metadata = { namespace, name };
    const found = await this.client.get<Lease>(LEASE, metadata, { timeoutMs: REQUEST_TIMEOUT_MS });
    if (found && found.metadata.resourceVersion !== this.observed?.lease.metadata.resourceVersion) {
      this.observed = { lease: found, at: performance.now() };
    }
    // If someone deletes the Lease, its last holder may still be writing.
    const { lease: last, at: changedAt = 0 } = this.observed ?? {};
    const holder = last?.spec.holderIdentity;
    if (holder !== identity) this.resign();
    const durationMs = 1000 * (last?.spec.leaseDurationSeconds ?? LEASE_SECONDS);
    if (holder && holder !== identity && performance.now() - changedAt < durationMs) return;

    const startedAt = { monotonic: performance.now(), wall: Date.now() };
    const takeover = { acquireTime: microTime(), leaseTransitions: (last?.spec.leaseTransitions ?? -1) + 1 };
    const lease = await this.write({
      metadata: found?.metadata ?? metadata,
      spec: {
        ...(holder === identity ? last?.spec : takeover),
        holderIdentity: identity,
        leaseDurationSeconds: LEASE_SECONDS,
        renewTime: microTime(),
      },
    });
    this.observed = { lease, at: performance.now() };
    // If the write window ran out before this renewal, announce that first, so that the caches
    // are listed anew.
    this.announce();
    this.renewedAt = startedAt;
  }

  private write(lease: Lease): Promise<Lease> {
    const { namespace, name, resourceVersion } = lease.metadata;
    return this.client.send(LEASE, resourceVersion ? { namespace, name } : { namespace }, {
      method: resourceVersion ? 'PUT' : 'POST',
      body: { apiVersion: LEASE.apiVersion, kind: LEASE.kind, ...lease },
      timeoutMs: REQUEST_TIMEOUT_MS,
    });
  }

  private resign(): void {
    this.renewedAt = { monotonic: -Infinity, wall: -Infinity };
    this.announce();
  }

  private announce(): void {
    if (this.leading === this.announced) return;
    this.announced = !this.announced;
    this.options.onChange(this.announced);
  }
}
