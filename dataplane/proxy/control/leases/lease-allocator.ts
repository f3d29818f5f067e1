/** Leases addresses and ranges out of a pod's blocks. Pure: no I/O, and the time is passed in. */
import {
  cidrSize,
  contains,
  covers,
  overlaps,
  parseCidr,
  type Address,
  type Cidr,
  type IpVersion,
} from '../../../../crds/address.js';
import type { ReservedRange } from '../../../../crds/reservations.js';
import { AddressSet } from '../../../base/address-set.js';
import type { AssignedBlock, PodStatus } from '../../../contract/pod-contract.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { AddressTree } from './address-tree.js';

/** Long enough to change networks and reconnect, and for late replies to the last holder to die out. */
export const GRACE_MS = 60_000;
/** Tunnels can come and go faster than the grace period passes. Past this many kept leases, the oldest is forgotten. */
export const MAX_KEPT_LEASES = 4096;

const keptLimit = limitCounter('kept_leases');

export interface Lease {
  readonly cidr: Cidr;
  readonly identity: string;
  /** These two follow the lease if it moves to another block. `block` is a CIDR. */
  pool: string;
  block: string;
  readonly leasedAt: number;
  /** Such a lease is from no block, and the allocator knows nothing of it. */
  readonly reserved?: ReservedRange;
}

/** Why a particular range cannot be had. */
export type Unavailable = 'outside' | 'in-use' | 'draining';

interface Block {
  assigned: AssignedBlock;
  readonly tree: AddressTree<Lease>;
  /** Addresses, with those that are kept for a client that may return. */
  taken: bigint;
  /** Addresses that tunnels hold. */
  live: bigint;
  /** Stand-ins in the tree for what the node cannot use. They are not counted as taken. */
  withheld: Lease[];
  /** Their addresses. */
  withheldCount: bigint;
}

export class LeaseAllocator {
  private blocks: Block[] = [];
  private readonly live = new Map<Lease, Block>();
  /** Oldest first. */
  private readonly kept = new Map<Lease, { block: Block; until: number }>();
  private unusable: readonly Cidr[] = [];
  private unusableSet = AddressSet.NONE;

  constructor(private readonly graceMs = GRACE_MS) {}

  /**
   * Follows the assignment. A block that is no longer in it may be given to another pod at any moment, so
   * its leases end here: they are returned, and their tunnels must be closed. Only where no other pod
   * shares the pools may leases `move` to a new block that covers them.
   */
  setBlocks(assigned: readonly AssignedBlock[], move = false): Lease[] {
    const previous = new Map(
      this.blocks.map((block) => [`${block.assigned.id} ${block.assigned.cidr}`, block]),
    );
    const next = assigned.map((entry) => {
      const known = previous.get(`${entry.id} ${entry.cidr}`);
      const block = known ?? {
        tree: new AddressTree<Lease>(parseCidr(entry.cidr)),
        taken: 0n,
        live: 0n,
        withheld: [],
        withheldCount: 0n,
      };
      return { known, block: Object.assign(block, { assigned: entry }) };
    });
    // Blocks overlap only by mistake. If they do, the one that the pod already has is kept.
    const standing = new Set(next.flatMap(({ known }) => known ?? []));
    for (const { known, block } of next) {
      if (known || [...standing].some(({ tree }) => overlaps(tree.block, block.tree.block))) continue;
      standing.add(block);
    }
    this.blocks = [...new Set(next.map(({ block }) => block))].filter((block) => standing.has(block));
    for (const [lease, { block }] of this.kept) if (!standing.has(block)) this.kept.delete(lease);
    const revoked: Lease[] = [];
    for (const [lease] of [...this.live].filter(([, block]) => !standing.has(block))) {
      const home = move && this.blocks.find(({ tree }) => covers(tree.block, lease.cidr));
      this.live.delete(lease);
      if (home) this.place(home, lease);
      else revoked.push(lease);
    }
    return revoked;
  }

  /** Keeps these ranges from new leases. Called after `setBlocks`. A lease that is live in one stands until it ends. */
  withhold(unusable: readonly Cidr[]): void {
    const inBlocks = AddressSet.of(this.blocks.map(({ tree }) => tree.block));
    this.unusable = unusable.filter((cidr) => inBlocks.overlaps(cidr));
    this.unusableSet = AddressSet.of(this.unusable);
    for (const block of this.blocks) {
      for (const { cidr } of block.withheld.splice(0)) block.tree.set(cidr, undefined);
      block.withheldCount = 0n;
    }
    for (const lease of this.kept.keys()) if (this.isUnusable(lease.cidr)) this.forget(lease);
    for (const block of this.blocks) this.withholdIn(block, block.tree.block);
  }

  /**
   * Any range with that prefix length, from the first block that has one, so that later blocks empty.
   * Addresses kept for others are given out only when nothing else is left.
   */
  lease(identity: string, version: IpVersion, prefix: number, now: number): Lease | undefined {
    this.expire(now);
    const open = this.openBlocks(version);
    const take = (block: Block): Lease | undefined => {
      const cidr = block.tree.findFree(prefix);
      return cidr && this.take(block, cidr, identity, now);
    };
    for (const block of open) {
      const lease = take(block);
      if (lease) return lease;
    }
    // Only for a range no larger than what is given up, or one request could end everybody's grace.
    for (const [lease, { block }] of this.kept) {
      if (!open.includes(block) || lease.cidr.prefix > prefix) continue;
      this.forget(lease);
      return take(block);
    }
    return undefined;
  }

  /** Leases exactly `cidr`. Addresses in their grace period are free only to the identity that had them. */
  claim(identity: string, cidr: Cidr, now: number): Lease | Unavailable {
    this.expire(now);
    const block = this.blocks.find(({ tree }) => covers(tree.block, cidr));
    if (!block) return 'outside';
    const own: Lease[] = [];
    for (const lease of block.tree.overlapping(cidr)) {
      if (!this.kept.has(lease) || lease.identity !== identity) return 'in-use';
      own.push(lease);
    }
    if (block.assigned.draining) return 'draining';
    for (const lease of own) this.forget(lease);
    return this.take(block, cidr, identity, now);
  }

  /** Claims `wanted`, or with an address of zero leases any range of its size. */
  obtain(identity: string, wanted: Cidr, now: number): Lease | Unavailable | undefined {
    return wanted.value === 0n
      ? this.lease(identity, wanted.version, wanted.prefix, now)
      : this.claim(identity, wanted, now);
  }

  /** Ends a lease and keeps its addresses for the grace period. One that has ended is ignored. */
  release(lease: Lease, now: number): void {
    const block = this.live.get(lease);
    if (!block) return;
    this.live.delete(lease);
    block.live -= cidrSize(lease.cidr);
    this.kept.set(lease, { block, until: now + this.graceMs });
    if (this.isUnusable(lease.cidr)) {
      this.forget(lease);
      this.withholdIn(block, lease.cidr);
    }
    this.expire(now);
  }

  /** Enters a lease that was decided elsewhere, in place of any that are kept. Undefined if it does not fit. */
  impose(identity: string, cidr: Cidr, now: number): Lease | undefined {
    const block = this.blocks.find(({ tree }) => covers(tree.block, cidr));
    const others = block ? [...block.tree.overlapping(cidr)] : [];
    if (!block || others.some((lease) => !this.kept.has(lease))) return undefined;
    for (const lease of others) this.forget(lease);
    return this.take(block, cidr, identity, now);
  }

  /** Ends a lease with no grace period. */
  discard(lease: Lease): void {
    this.release(lease, -Infinity);
    if (this.kept.has(lease)) this.forget(lease);
  }

  isLive(lease: Lease): boolean {
    return this.live.has(lease);
  }

  /** Those in their grace period, oldest first. */
  keptLeases(now: number): Lease[] {
    this.expire(now);
    return [...this.kept.keys()];
  }

  /** The live lease that holds an address. */
  leaseAt(address: Address): Lease | undefined {
    for (const { tree } of this.blocks) {
      const lease = tree.at(address);
      if (lease) return this.live.has(lease) ? lease : undefined;
    }
    return undefined;
  }

  hasLeaseIn(cidr: Cidr): boolean {
    for (const { tree } of this.blocks) {
      for (const lease of tree.overlapping(covers(cidr, tree.block) ? tree.block : cidr)) {
        if (this.live.has(lease)) return true;
      }
    }
    return false;
  }

  blockAt(address: Address): AssignedBlock | undefined {
    return this.blocks.find(({ tree }) => contains(tree.block, address))?.assigned;
  }

  masqueradedBlock(version: IpVersion): Cidr | undefined {
    return this.openBlocks(version).find(({ assigned }) => assigned.egress === 'Masquerade')?.tree.block;
  }

  /** Whether new tunnels may join a lease: not once its block drains. */
  isOpen(lease: Lease): boolean {
    return this.live.get(lease)?.assigned.draining === false;
  }

  /** The addresses of the blocks that issue leases, and how many of them are taken. */
  usage(version: IpVersion, now: number): { size: bigint; taken: bigint } {
    this.expire(now);
    const open = this.openBlocks(version);
    return {
      size: open.reduce((sum, { tree }) => sum + cidrSize(tree.block), 0n),
      taken: open.reduce((sum, block) => sum + block.taken + block.withheldCount, 0n),
    };
  }

  /** What is withheld counts as leased, so that a block with nothing else left is full; but a draining one can empty. */
  status(now: number): PodStatus['blocks'] {
    this.expire(now);
    return this.blocks.map((block) => ({
      ...block.assigned,
      leased: String(block.taken + (block.assigned.draining ? 0n : block.withheldCount)),
    }));
  }

  occupancy(): { assigned: AssignedBlock; size: bigint; live: bigint }[] {
    return this.blocks.map((block) => ({
      assigned: block.assigned,
      size: cidrSize(block.tree.block) - block.withheldCount,
      live: block.live,
    }));
  }

  private openBlocks(version: IpVersion): Block[] {
    return this.blocks.filter(({ assigned, tree }) => !assigned.draining && tree.block.version === version);
  }

  private isUnusable(cidr: Cidr): boolean {
    return this.unusableSet.overlaps(cidr);
  }

  /** Withholds the unusable parts of `within`, around the leases that are there. */
  private withholdIn(block: Block, within: Cidr): void {
    const fill = (cidr: Cidr): void => {
      const [other] = block.tree.overlapping(cidr);
      if (!other) {
        const standIn = { cidr, identity: '', pool: '', block: '', leasedAt: 0 };
        block.tree.set(cidr, standIn);
        block.withheld.push(standIn);
        block.withheldCount += cidrSize(cidr);
      } else if (!covers(other.cidr, cidr)) {
        const lower = { ...cidr, prefix: cidr.prefix + 1 };
        fill(lower);
        fill({ ...lower, value: lower.value + cidrSize(lower) });
      }
    };
    if (!this.isUnusable(within)) return;
    for (const cidr of this.unusable) if (overlaps(cidr, within)) fill(covers(cidr, within) ? within : cidr);
  }

  private take(block: Block, cidr: Cidr, identity: string, now: number): Lease {
    return this.place(block, { cidr, identity, pool: '', block: '', leasedAt: now });
  }

  private place(block: Block, lease: Lease): Lease {
    lease.pool = block.assigned.pool;
    lease.block = block.assigned.cidr;
    block.tree.set(lease.cidr, lease);
    block.taken += cidrSize(lease.cidr);
    block.live += cidrSize(lease.cidr);
    this.live.set(lease, block);
    return lease;
  }

  private expire(now: number): void {
    for (const [lease, { until }] of this.kept) {
      if (until > now && this.kept.size <= MAX_KEPT_LEASES) return;
      if (until > now) keptLimit.add();
      this.forget(lease);
    }
  }

  private forget(lease: Lease): void {
    const { block } = this.kept.get(lease)!;
    this.kept.delete(lease);
    block.tree.set(lease.cidr, undefined);
    block.taken -= cidrSize(lease.cidr);
  }
}
