/** The addresses of one tunnel-mode tunnel: those that it opens with, and those that it asks for later. */
import { covers, type Cidr, type IpVersion } from '../../../../crds/address.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { unspecified, type AddressEntry } from '../../../wire/ip/capsules.js';
import { isOneAddress } from '../requests/ip-request.js';
import { Refused, unavailable } from '../requests/refusal.js';
import type { Lease } from './lease-allocator.js';
import type { LeaseHolder, LeaseBook } from './lease-book.js';

/** Addresses and ranges together. A client that needs more can ask for a range. */
export const MAX_LEASES_PER_TUNNEL = 16;

const leasesLimit = limitCounter('leases_per_tunnel');

const byFamily = (a: Lease, b: Lease): number => a.cidr.version - b.cidr.version;

/** Those of `wanted` that are `held` or can be leased. Throws a `Refused` if there is none. */
export function servedVersions(
  book: LeaseBook,
  wanted: readonly IpVersion[],
  held: readonly IpVersion[] = [],
): IpVersion[] {
  const distinct = [...new Set(wanted)];
  const versions = distinct.filter((version) => held.includes(version) || book.serves(version));
  if (versions.length > 0) return versions;
  throw unavailable(
    `this proxy has no ${distinct.map((version) => `IPv${version}`).join(' or ')} address to lease`,
  );
}

export class TunnelAddresses {
  /** With the Request ID that each answers: 0 if the client has not asked for it. */
  readonly leases = new Map<Lease, bigint>();

  /**
   * Starts with `given`, which the holder has joined. Then it leases `source`, or else one address of each other
   * family that has one left, if possible one that it had `last`. Throws if it ends up with nothing.
   */
  constructor(
    private readonly book: LeaseBook,
    private readonly holder: LeaseHolder,
    private readonly versions: readonly IpVersion[],
    { given, source, last }: { given: readonly Lease[]; source?: Cidr; last(version: IpVersion): Cidr[] },
  ) {
    const answers = (source ? [source] : versions.map(unspecified))
      .filter(({ version }) => !given.some(({ cidr }) => cidr.version === version))
      .map((wanted) => this.acquireFirst(wanted, last));
    for (const answer of [...given, ...answers]
      .filter((each): each is Lease => !(each instanceof Refused))
      .sort(byFamily))
      this.leases.set(answer, 0n);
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
    // A client that reconnects asks for what it had, but a reservation made since then comes first.
    if (!any && !fitting && unasked?.reserved) return undefined;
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

  private acquireFirst(wanted: Cidr, last: (version: IpVersion) => Cidr[]): Lease | Refused {
    const { allocator, peers } = this.book;
    const { device } = this.holder;
    const isFree = (address: Cidr): boolean =>
      allocator.blockAt(address)?.draining === false && !allocator.leaseAt(address);
    const familiar = [
      ...((device && peers?.heldBy(device)) || []).filter(
        (cidr) => cidr.version === wanted.version && allocator.blockAt(cidr),
      ),
      // A process that has handed over gives only its spare addresses.
      ...(peers?.leasing === false ? [] : last(wanted.version).filter(isFree)),
    ];
    for (const address of wanted.value === 0n && isOneAddress(wanted) ? familiar : []) {
      const answer = this.book.acquire(this.holder, address, 'tunnel');
      // Any other refusal is about a limit, and would be the same for another address.
      if (!(answer instanceof Refused) || answer.refusal.status !== 409) return answer;
    }
    return this.book.acquire(this.holder, wanted, 'tunnel');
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
    // If a flow has joined it, it is in use after all.
    if (old.reserved || this.book.uses.get(old)!.holders.size > 1) return this.acquire(wanted);
    const lease = this.book.exchange(this.holder, old, wanted);
    if (lease) this.leases.delete(old);
    return lease;
  }
}
