/** The addresses of one tunnel-mode tunnel: those that it opens with, and those that it asks for later. */
import { covers, type Cidr, type IpVersion } from '../../../../crds/address.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { unspecified, type AddressEntry } from '../../../wire/ip/capsules.js';
import { isOneAddress } from '../requests/ip-request.js';
import { Refused } from '../requests/refusal.js';
import type { Lease } from './lease-allocator.js';
import type { LeaseHolder, LeaseBook } from './lease-book.js';

/** Addresses and ranges together. A client that needs more can ask for a range. */
export const MAX_LEASES_PER_TUNNEL = 16;

const leasesLimit = limitCounter('leases_per_tunnel');

export class TunnelAddresses {
  /** With the Request ID that each answers: 0 if the client has not asked for it. */
  readonly leases = new Map<Lease, bigint>();

  /** Leases `source`, or else one address of each family that has one left. Throws if it gets nothing. */
  constructor(
    private readonly book: LeaseBook,
    private readonly holder: LeaseHolder,
    private readonly versions: readonly IpVersion[],
    source?: Cidr,
  ) {
    const answers = (source ? [source] : versions.map(unspecified)).map((wanted) =>
      book.acquire(holder, wanted, 'tunnel'),
    );
    for (const answer of answers) if (!(answer instanceof Refused)) this.leases.set(answer, 0n);
    if (this.leases.size === 0) throw answers[0];
  }

  get entries(): AddressEntry[] {
    return [...this.leases].map(([{ cidr }, requestId]) => ({ requestId, cidr }));
  }

  /**
   * Answers one Requested Address (RFC 9484 section 4.7.2). An address that was assigned unasked serves a
   * request that it fits. Otherwise it is exchanged for the one requested, unless the client is `active`
   * and so may be using it: that is how a client that reconnects gets its old address in place of a new one.
   */
  request({ requestId, cidr }: AddressEntry, active: boolean): Cidr | undefined {
    const held = [...this.leases.keys()].filter((lease) => lease.cidr.version === cidr.version);
    const unasked = held.find((lease) => this.leases.get(lease) === 0n);
    const any = cidr.value === 0n;
    const fitting = held.find((lease) =>
      any ? lease === unasked && lease.cidr.prefix <= cidr.prefix : covers(lease.cidr, cidr),
    );
    const lease = fitting ?? (active || !unasked ? this.acquire(cidr) : this.exchange(unasked, cidr));
    if (lease) {
      this.leases.set(lease, requestId);
      return lease.cidr;
    }
    if (!any || isOneAddress(cidr)) return undefined;
    // The prefix length of a request for no address in particular is only a preference.
    return this.request({ requestId, cidr: unspecified(cidr.version) }, active);
  }

  release(): void {
    for (const lease of this.leases.keys()) this.book.leave(this.holder, lease);
  }

  private acquire(wanted: Cidr): Lease | undefined {
    if (!this.versions.includes(wanted.version)) return undefined;
    if (this.leases.size >= MAX_LEASES_PER_TUNNEL) {
      leasesLimit.add();
      return undefined;
    }
    const lease = this.book.acquire(this.holder, wanted, 'tunnel');
    return lease instanceof Refused ? undefined : lease;
  }

  private exchange(old: Lease, wanted: Cidr): Lease | undefined {
    // A flow has joined it, so it is in use after all.
    if (this.book.uses.get(old)!.holders.size > 1) return this.acquire(wanted);
    const lease = this.book.exchange(this.holder, old, wanted);
    if (lease) this.leases.delete(old);
    return lease;
  }
}
