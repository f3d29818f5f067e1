/** Which tunnels use each lease, and how much each identity holds. */
import { cidrSize, overlaps, type Address, type Cidr, type IpVersion } from '../../../../crds/address.js';
import { DEFAULT_LEASES } from '../../../../crds/limits.js';
import type { AssignedBlock } from '../../../contract/pod-contract.js';
import type { Principal } from '../../../policy/principal.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { formatRange } from '../requests/ip-request.js';
import { overLimit, Refused, unavailable } from '../requests/refusal.js';
import { LeaseAllocator, type Lease, type Unavailable } from './lease-allocator.js';

/** Without a configured limit, one identity also leaves this part of the pools to the others. */
const RESERVED_PART = 16n;
/** What an IPv6 range counts as at most: a /64 is no more to an IPv6 pool than a /24 is to an IPv4 one. */
const MAX_IPV6_WEIGHT = 256n;

const leaseLimit = limitCounter('leases_per_identity');
const exhausted = limitCounter('address_pool');

/** A tunnel that holds a lease, or asks for one. */
export interface LeaseHolder {
  readonly tunnel: number;
  readonly worker: number;
  readonly connection: number;
  readonly streamId: number;
  readonly principal: Principal;
  readonly leaseLimit?: number;
  /** Its identity with the key of its Masque-Lease, where it sent one. */
  readonly device?: string;
}

export interface LeaseUse {
  readonly mode: 'tunnel' | 'flow';
  /** Oldest first. Several only where flows share an address. */
  readonly holders: Set<LeaseHolder>;
}

/** The other processes that use the same blocks. */
export interface LeasePeers {
  /** Whether this process is the one in charge. */
  readonly leasing: boolean;
  /** In place of the allocator's `obtain`. */
  obtain(
    identity: string,
    wanted: Cidr,
    mode: LeaseUse['mode'],
    device?: string,
  ): Lease | Unavailable | undefined;
  /** What a tunnel of this device holds in another process, and `obtain` would move here. */
  heldBy(device: string): Cidr[];
  began(lease: Lease): void;
  ended(lease: Lease): void;
}

/** Hears when an identity's first tunnel takes a lease, and when its last one leaves it. */
export type LeaseListener = (event: 'began' | 'ended', lease: Lease, holder: LeaseHolder) => void;

function hasIdentity(holders: Set<LeaseHolder>, { principal }: LeaseHolder): boolean {
  for (const other of holders) if (other.principal.name === principal.name) return true;
  return false;
}

function weight(cidr: Cidr): bigint {
  const size = cidrSize(cidr);
  return cidr.version === 6 && size > MAX_IPV6_WEIGHT ? MAX_IPV6_WEIGHT : size;
}

export function collision(details: string): Refused {
  return new Refused(409, 'http_request_denied', details);
}

function refusalOf(cause: Unavailable, cidr: Cidr): Refused {
  const address = formatRange(cidr);
  if (cause === 'in-use') return collision(`${address} is in use`);
  if (cause === 'draining') return unavailable(`${address} is in a block that issues no new leases`);
  return new Refused(403, 'http_request_denied', `${address} is outside the address blocks of this proxy`);
}

export class LeaseBook {
  readonly uses = new Map<Lease, LeaseUse>();
  readonly listeners: LeaseListener[] = [];
  peers?: LeasePeers;
  /** By family and identity. */
  private readonly held = new Map<string, { weight: bigint; addresses: bigint }>();
  private poolSize = { 4: 0n, 6: 0n };

  constructor(
    readonly now: () => number = Date.now,
    readonly allocator = new LeaseAllocator(),
  ) {}

  /** `pools` are all the ranges of the proxy's pools. Returns the tunnels that lose an address. */
  setBlocks(blocks: readonly AssignedBlock[], pools: readonly Cidr[], move = false): Set<LeaseHolder> {
    this.poolSize = { 4: 0n, 6: 0n };
    pools.forEach((cidr, index) => {
      if (!pools.slice(0, index).some((other) => overlaps(other, cidr))) {
        this.poolSize[cidr.version] += cidrSize(cidr);
      }
    });
    return new Set(
      this.allocator.setBlocks(blocks, move).flatMap((lease) => [...(this.uses.get(lease)?.holders ?? [])]),
    );
  }

  /** Whether new leases of this family are issued at all. */
  serves(version: IpVersion): boolean {
    return this.allocator.usage(version, this.now()).size > 0n;
  }

  /** Whether seven eighths of the addresses are taken, from when flows of different identities share one. */
  crowded(version: IpVersion): boolean {
    const { size, taken } = this.allocator.usage(version, this.now());
    return taken * 8n >= size * 7n;
  }

  leaseAt(address: Address): Lease | undefined {
    const lease = this.allocator.leaseAt(address);
    return lease && this.uses.has(lease) ? lease : undefined;
  }

  /** Whether a process that shares the blocks holds the address. */
  isHeldElsewhere(address: Address): boolean {
    return this.allocator.leaseAt(address) !== this.leaseAt(address);
  }

  /** Leases `wanted`, or with an address of zero any range of its size. Otherwise says why not. */
  acquire(holder: LeaseHolder, wanted: Cidr, mode: LeaseUse['mode']): Lease | Refused {
    const lease = this.overLimit(holder, wanted) ?? this.obtain(holder, wanted, mode);
    if (lease instanceof Refused) return lease;
    if (typeof lease === 'string') return refusalOf(lease, wanted);
    if (!lease) {
      exhausted.add();
      return unavailable(`the IPv${wanted.version} address pool is exhausted`);
    }
    this.enter(holder, lease, mode);
    this.peers?.began(lease);
    return lease;
  }

  /** For a lease that has just been made. */
  enter(holder: LeaseHolder, lease: Lease, mode: LeaseUse['mode']): void {
    this.uses.set(lease, { mode, holders: new Set() });
    this.charge(lease, 1n);
    this.join(holder, lease);
  }

  /** Gives up `old` only if `wanted` can be had, and does not count the two together against the limit. */
  exchange(holder: LeaseHolder, old: Lease, wanted: Cidr): Lease | undefined {
    this.charge(old, -1n);
    const lease = this.acquire(holder, wanted, 'tunnel');
    this.charge(old, 1n);
    if (lease instanceof Refused) return undefined;
    this.leave(holder, old);
    return lease;
  }

  join(holder: LeaseHolder, lease: Lease): void {
    const { holders } = this.uses.get(lease)!;
    const isFirst = !hasIdentity(holders, holder);
    holders.add(holder);
    if (isFirst) for (const listener of this.listeners) listener('began', lease, holder);
  }

  /** True if that was its last holder, so that the lease has ended. */
  leave(holder: LeaseHolder, lease: Lease): boolean {
    const { holders } = this.uses.get(lease)!;
    holders.delete(holder);
    if (!hasIdentity(holders, holder))
      for (const listener of this.listeners) listener('ended', lease, holder);
    if (holders.size > 0) return false;
    this.uses.delete(lease);
    this.charge(lease, -1n);
    this.allocator.release(lease, this.now());
    if (!lease.reserved) this.peers?.ended(lease);
    return true;
  }

  private obtain(
    { principal: { name: identity }, device }: LeaseHolder,
    wanted: Cidr,
    mode: LeaseUse['mode'],
  ): Lease | Unavailable | undefined {
    if (this.peers) return this.peers.obtain(identity, wanted, mode, device);
    return this.allocator.obtain(identity, wanted, this.now());
  }

  private overLimit({ principal, leaseLimit: configured }: LeaseHolder, wanted: Cidr): Refused | undefined {
    const { version } = wanted;
    const held = this.held.get(`${version} ${principal.name}`) ?? { weight: 0n, addresses: 0n };
    const limit = configured ?? DEFAULT_LEASES;
    if (held.weight + weight(wanted) > limit) {
      return overLimit(leaseLimit, `an identity may hold ${limit} IPv${version} addresses`);
    }
    const pool = this.poolSize[version];
    const reserve = configured === undefined ? pool / RESERVED_PART : 0n;
    if (reserve === 0n || held.addresses + cidrSize(wanted) <= pool - reserve) return undefined;
    leaseLimit.add();
    return unavailable(
      `the IPv${version} address pool is exhausted, but for a part kept for other identities`,
    );
  }

  private charge({ cidr, identity, reserved }: Lease, sign: 1n | -1n): void {
    if (reserved) return;
    const key = `${cidr.version} ${identity}`;
    const held = this.held.get(key) ?? { weight: 0n, addresses: 0n };
    held.weight += sign * weight(cidr);
    held.addresses += sign * cidrSize(cidr);
    if (held.weight > 0n) this.held.set(key, held);
    else this.held.delete(key);
  }
}
