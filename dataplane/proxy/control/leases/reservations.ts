/**
 * The reserved addresses and networks that a pod has been told of, and which of them are in use. Pure.
 *
 * They are not leased out of blocks: the allocator only withholds them. tunnel-mode-leases.ts asks what is `usableBy` an
 * identity and calls `lease`. Such a lease is in the book like any other, and ends when its last tunnel leaves it.
 */
import { formatCidr, overlaps, type Cidr } from '../../../../crds/address.js';
import type { ReservedRange } from '../../../../crds/reservations.js';
import { AddressSet } from '../../../base/address-set.js';
import type { ListedRange } from '../../../contract/reservations.js';
import type { Lease } from './lease-allocator.js';
import type { LeaseBook, LeaseHolder } from './lease-book.js';

/**
 * A new pod, or a new reservation, needs a few exchanges with the operator. For this long its identity is told to
 * try again, rather than being given another address that it would then keep.
 */
export const RESERVATION_WAIT_MS = 10_000;

const keyOf = ({ identity, kind, cidr }: ReservedRange): string =>
  `${kind} ${cidr.version} ${cidr.value} ${cidr.prefix} ${identity}`;

export class Reservations {
  /** What the node has rules for. No other range is given out. */
  forwarded = AddressSet.NONE;
  /** Called when a reserved range comes into use, and when that ends. */
  onUse?: (cidr: Cidr, inUse: boolean) => void;
  private listed: readonly ListedRange[] = [];
  private byIdentity = new Map<string, ListedRange[]>();
  private listedAt = new Map<string, number>();
  /** By CIDR. */
  private readonly inUse = new Map<string, Lease>();
  /** Leases that have outlasted their reservation. */
  private readonly outlasting = new Set<Lease>();

  constructor(private readonly book: LeaseBook) {
    book.listeners.push((event, lease) => {
      if (event !== 'ended' || !lease.reserved) return;
      this.inUse.delete(formatCidr(lease.cidr));
      this.outlasting.delete(lease);
      this.onUse?.(lease.cidr, false);
    });
  }

  set(listed: readonly ListedRange[]): void {
    if (listed === this.listed) return;
    this.listed = listed;
    this.byIdentity = new Map();
    const [earlier, now] = [this.listedAt, this.book.now()];
    this.listedAt = new Map();
    for (const range of listed.filter(({ state }) => state === 'active' || state === 'pending')) {
      this.byIdentity.set(range.identity, [...(this.byIdentity.get(range.identity) ?? []), range]);
      this.listedAt.set(keyOf(range), earlier.get(keyOf(range)) ?? now);
    }
    this.outlasting.clear();
    for (const lease of this.inUse.values()) {
      if (!this.listedAt.has(keyOf(lease.reserved!))) this.outlasting.add(lease);
    }
  }

  /** All that the allocator must withhold and the node must have rules for. */
  get ranges(): ReservedRange[] {
    return [...this.listed, ...[...this.outlasting].map(({ reserved }) => reserved!)];
  }

  get outlastingCount(): number {
    return this.outlasting.size;
  }

  /** The listed ranges that wait for an ordinary lease to end. */
  get leased(): Cidr[] {
    return this.listed
      .filter(({ state, cidr }) => state !== 'active' && this.book.allocator.hasLeaseIn(cidr))
      .map(({ cidr }) => cidr);
  }

  has(identity: string): boolean {
    return this.byIdentity.has(identity);
  }

  usableBy(identity: string): ReservedRange[] {
    return (this.byIdentity.get(identity) ?? []).filter(
      (range) => this.isOpen(range) && !this.isTaken(range),
    );
  }

  /** Whether an address of this identity can be expected within seconds. */
  isOnItsWay(identity: string): boolean {
    return (this.byIdentity.get(identity) ?? []).some(
      (range) =>
        range.kind === 'address' &&
        !this.isOpen(range) &&
        this.book.now() < this.listedAt.get(keyOf(range))! + RESERVATION_WAIT_MS &&
        !this.isTaken(range),
    );
  }

  /** `cidr` is a usable range of the holder's identity, or part of one. An older tunnel may still hold it too. */
  lease(holder: LeaseHolder, range: ReservedRange, cidr = range.cidr): Lease {
    const text = formatCidr(cidr);
    const known = this.inUse.get(text);
    if (known) {
      this.book.join(holder, known);
      return known;
    }
    const { identity, pool } = range;
    const lease = { cidr, identity, pool, block: 'reserved', leasedAt: this.book.now(), reserved: range };
    this.inUse.set(text, lease);
    this.book.enter(holder, lease, 'tunnel');
    this.onUse?.(cidr, true);
    return lease;
  }

  private isOpen({ state, cidr }: ListedRange): boolean {
    return state === 'active' && this.forwarded.encloses(cidr);
  }

  private isTaken({ identity, cidr }: ReservedRange): boolean {
    for (const lease of this.outlasting) {
      if (lease.identity !== identity && overlaps(lease.cidr, cidr)) return true;
    }
    return this.book.allocator.hasLeaseIn(cidr);
  }
}
