/** The part of a simulated pod that gives out reservations: the real one, with no workers and no node behind it. */
import type { Cidr } from '../../../crds/address.js';
import { AddressSet } from '../../../dataplane/base/address-set.js';
import { principalOf } from '../../../dataplane/policy/principal.js';
import { TargetPolicy } from '../../../dataplane/policy/target-policy.js';
import { IpTunnels } from '../../../dataplane/proxy/control/leases/ip-tunnels.js';
import type { LeaseAllocator } from '../../../dataplane/proxy/control/leases/lease-allocator.js';
import { LeaseBook } from '../../../dataplane/proxy/control/leases/lease-book.js';
import { Refused } from '../../../dataplane/proxy/control/requests/refusal.js';
import type { Ledger } from '../../../operator/world/ledger.js';

const policy = new TargetPolicy();
const EVERYTHING = AddressSet.ALL.ranges().map((range) => ({ ...range, protocol: 0 }));

export class ReservedTunnels {
  readonly tunnels: IpTunnels;
  readonly open = new Set<number>();
  /** How many tunnels a newer one on another pod has ended. */
  superseded = 0;
  private readonly book: LeaseBook;
  private lastId = 0;

  constructor(allocator: LeaseAllocator, now: () => number) {
    this.book = new LeaseBook(now, allocator);
    this.tunnels = new IpTunnels(this.book, { send() {}, broadcast() {}, end: (id) => this.open.delete(id) });
    this.tunnels.reservations.forwarded = AddressSet.ALL;
  }

  get held(): { identity: string; cidr: Cidr; reserved: boolean }[] {
    return [...this.book.uses.keys()].map(({ identity, cidr, reserved }) => ({
      identity,
      cidr,
      reserved: !!reserved,
    }));
  }

  follow({ reservations = [], superseded }: Ledger): void {
    this.tunnels.reservations.set(reservations);
    this.book.allocator.withhold(this.tunnels.reservations.ranges.map(({ cidr }) => cidr));
    const before = this.open.size;
    this.tunnels.tunnelMode.reviewClaims(superseded);
    this.superseded += before - this.open.size;
  }

  /** The client advertises every network. False if it is refused. */
  connect(identity: string): boolean {
    const [tunnel, principal] = [++this.lastId, principalOf(identity)];
    const holder = { tunnel, worker: 0, connection: tunnel, streamId: 0, principal };
    try {
      this.tunnels.open({ mode: 'tunnel', target: '*' }, holder, [], policy.filterFor(principal));
    } catch (error) {
      if (error instanceof Refused) return false;
      throw error;
    }
    this.open.add(tunnel);
    this.tunnels.tunnelMode.advertise(tunnel, EVERYTHING);
    return true;
  }

  disconnect(tunnel: number): void {
    this.open.delete(tunnel);
    this.tunnels.close(tunnel);
  }
}

export const IDENTITIES = ['alice', 'bob', 'carol'];
/** In and around the simulation's ranges, so that they meet blocks, leases and each other. */
export const RESERVABLE = {
  addresses: ['10.0.0.1', '10.0.0.33', '10.0.0.66', 'fd00::21'],
  networks: ['192.168.0.0/24', '192.168.0.0/25', '10.0.0.64/28'],
};
