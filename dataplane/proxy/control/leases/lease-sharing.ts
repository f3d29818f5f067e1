/**
 * Lets the processes of a handover use the same blocks. Pure: it only tells and hears.
 *
 * Each tells the others what it holds, and enters what they hold in its own allocator. Only the one in charge leases
 * from the allocator. Another keeps its leases, and a few spare addresses for the requests that still reach it.
 */
import { formatCidr, overlaps, parseCidr, type Cidr } from '../../../../crds/address.js';
import { isOneAddress } from '../requests/ip-request.js';
import type { Lease, Unavailable } from './lease-allocator.js';
import type { LeaseBook, LeasePeers, LeaseUse } from './lease-book.js';

/** Of each family, and never more than a quarter of what is free. */
export const SPARE_ADDRESSES = 16n;
/** Who a spare address is leased to. No identity has this name. */
const NOBODY = '';

export interface Holding {
  readonly cidr: string;
  readonly identity: string;
  /** Its identity may take it to the process in charge. Flows may share theirs with other identities. */
  readonly movable?: boolean;
  /** Where its client named its device, only that device may take it. */
  readonly device?: string;
}

export interface LeaseNews {
  readonly held?: Holding[];
  readonly released?: string[];
  /** These now belong to a tunnel of the sender, and the earlier tunnel must end. */
  readonly moved?: string[];
  /** In their grace period. */
  readonly kept?: Holding[];
}

export interface SharingEvents {
  tell(news: LeaseNews): void;
  /** This process begins or ceases to hold the range, or another ceases to. */
  onChange(cidr: string): void;
  /** Must end the lease before it returns. */
  onMoved(lease: Lease): void;
}

export class LeaseSharing implements LeasePeers {
  /** This process's leases, spare ones too. The keys here and below are CIDRs. */
  readonly own = new Map<string, Lease>();
  /** Exactly what each peer has said. Two hold one range only while it moves between them. */
  private readonly told = new Map<object, Map<string, Holding>>();
  /** The allocator's entries for those. */
  private readonly standIns = new Map<string, Lease>();
  /** What the peers hold, by device. */
  private readonly byDevice = new Map<string, Set<string>>();
  private spare: Lease[] = [];

  constructor(
    private readonly book: LeaseBook,
    public leasing: boolean,
    private readonly events: SharingEvents,
  ) {}

  obtain(
    identity: string,
    wanted: Cidr,
    mode: LeaseUse['mode'],
    device?: string,
  ): Lease | Unavailable | undefined {
    const { allocator } = this.book;
    const now = this.book.now();
    if (!this.leasing) return this.takeSpare(identity, wanted);
    const cidr = formatCidr(wanted);
    const [standIn, holdings] = [this.standIns.get(cidr), this.holdingsOf(cidr)];
    const moves =
      mode === 'tunnel' &&
      holdings.every(
        (each) => each.movable && each.identity === identity && (each.device ?? device) === device,
      );
    // A draining block may already have been reported as empty.
    if (!standIn || !moves || !allocator.isOpen(standIn)) return allocator.obtain(identity, wanted, now);
    this.standIns.delete(cidr);
    this.events.tell({ moved: [cidr] });
    return standIn;
  }

  heldBy(device: string): Cidr[] {
    return this.leasing ? [...(this.byDevice.get(device) ?? [])].map(parseCidr) : [];
  }

  began(lease: Lease): void {
    const holding = this.describe(lease);
    this.own.set(holding.cidr, lease);
    this.events.tell({ held: [holding] });
    this.events.onChange(holding.cidr);
  }

  ended(lease: Lease): void {
    const cidr = formatCidr(lease.cidr);
    this.own.delete(cidr);
    this.events.tell({ released: [cidr] });
    // The process that it moved from may not have heard of that yet.
    this.settle(cidr);
    this.events.onChange(cidr);
  }

  /** For a process that joins. */
  holdings(): LeaseNews {
    return { held: [...this.own.values()].map((lease) => this.describe(lease)) };
  }

  hear(peer: object, { held = [], released = [], moved = [], kept = [] }: LeaseNews): void {
    const theirs = this.told.get(peer) ?? new Map<string, Holding>();
    this.told.set(peer, theirs);
    for (const lease of moved.flatMap((cidr) => this.own.get(cidr) ?? [])) {
      if (this.book.uses.has(lease)) this.events.onMoved(lease);
    }
    for (const holding of held) {
      const { cidr, device } = holding;
      theirs.set(cidr, holding);
      if (device) this.byDevice.set(device, (this.byDevice.get(device) ?? new Set<string>()).add(cidr));
      this.settle(holding.cidr);
    }
    for (const cidr of released) {
      const { device = '' } = theirs.get(cidr) ?? {};
      this.byDevice.get(device)?.delete(cidr);
      if (this.byDevice.get(device)?.size === 0) this.byDevice.delete(device);
      theirs.delete(cidr);
      this.settle(cidr);
      this.events.onChange(cidr);
    }
    for (const { cidr, identity } of kept) {
      const lease = this.book.allocator.impose(identity, parseCidr(cidr), this.book.now());
      if (lease) this.book.allocator.release(lease, this.book.now());
    }
  }

  /** The peer has ended. Its addresses are kept for their identities, as any that are given up. */
  forget(peer: object): void {
    this.hear(peer, { released: [...(this.told.get(peer)?.keys() ?? [])] });
    this.told.delete(peer);
  }

  isHeldElsewhere(cidr: string): boolean {
    return !this.own.has(cidr) && this.holdingsOf(cidr).length > 0;
  }

  /**
   * Call it after the allocator's blocks have changed, and before leasing begins. Returns what others hold in those
   * blocks and the allocator could not enter, such as a range that is larger than a block. That must be withheld.
   */
  settleAll(): Cidr[] {
    const held = new Set([...this.told.values()].flatMap((theirs) => [...theirs.keys()]));
    for (const cidr of held) this.settle(cidr);
    const blocks = this.book.allocator.occupancy().map(({ assigned }) => parseCidr(assigned.cidr));
    return [...held]
      .filter((cidr) => !this.standIns.has(cidr) && !this.own.has(cidr))
      .map(parseCidr)
      .filter((cidr) => blocks.some((block) => overlaps(block, cidr)));
  }

  /** Stops leasing. */
  standBy(): void {
    const { allocator } = this.book;
    const now = this.book.now();
    for (const version of [4, 6] as const) {
      const { size, taken } = allocator.usage(version, now);
      for (let count = 0n; count < SPARE_ADDRESSES && count < (size - taken) / 4n; count++) {
        const lease = allocator.lease(NOBODY, version, version === 4 ? 32 : 128, now);
        if (!lease) break;
        this.spare.push(lease);
        this.began(lease);
      }
    }
    this.leasing = false;
    this.events.tell({ kept: allocator.keptLeases(now).map((lease) => this.describe(lease)) });
  }

  releaseSpare(): void {
    for (const lease of this.spare.splice(0)) {
      this.book.allocator.discard(lease);
      this.ended(lease);
    }
  }

  private takeSpare(identity: string, wanted: Cidr): Lease | Unavailable | undefined {
    if (wanted.value !== 0n) return 'draining';
    const { allocator } = this.book;
    const spare = this.spare.find(
      (lease) => lease.cidr.version === wanted.version && allocator.isOpen(lease),
    );
    if (!spare || !isOneAddress(wanted)) return undefined;
    this.spare = this.spare.filter((lease) => lease !== spare);
    allocator.discard(spare);
    return allocator.impose(identity, spare.cidr, this.book.now());
  }

  private describe(lease: Lease): Holding {
    const use = this.book.uses.get(lease);
    const [holder] = use?.holders ?? [];
    return {
      cidr: formatCidr(lease.cidr),
      identity: lease.identity,
      movable: use?.mode === 'tunnel',
      device: holder?.device,
    };
  }

  private holdingsOf(cidr: string): Holding[] {
    return [...this.told.values()].flatMap((theirs) => theirs.get(cidr) ?? []);
  }

  /** Makes the allocator agree with what the peers have said of one range. */
  private settle(cidr: string): void {
    const { allocator } = this.book;
    const [holding] = this.holdingsOf(cidr);
    const standIn = this.standIns.get(cidr);
    if (standIn && standIn.identity === holding?.identity && allocator.isLive(standIn)) return;
    if (standIn?.identity === NOBODY) allocator.discard(standIn);
    else if (standIn) allocator.release(standIn, this.book.now());
    const entered = holding && allocator.impose(holding.identity, parseCidr(cidr), this.book.now());
    if (entered) this.standIns.set(cidr, entered);
    else this.standIns.delete(cidr);
  }
}
