/** The addresses and networks of tunnels in tunnel mode, and their passing from an older tunnel to a newer. Pure. */
import { covers, formatCidr, type Cidr, type IpVersion } from '../../../../crds/address.js';
import type { ReservedRange } from '../../../../crds/reservations.js';
import type { ClaimId, ReservationReport } from '../../../contract/reservations.js';
import { unspecified, type Route } from '../../../wire/ip/capsules.js';
import type { PacketSelector } from '../../flow-selector.js';
import type { AddressRequest } from '../../messages.js';
import { isOneAddress, type IpRequest } from '../requests/ip-request.js';
import { Refused, unavailable } from '../requests/refusal.js';
import { LastAddresses } from './last-addresses.js';
import type { Lease } from './lease-allocator.js';
import type { LeaseBook, LeaseHolder } from './lease-book.js';
import {
  leasesOf,
  type MappedTunnels,
  type OpenIpTunnel,
  type OpenTunnelMode,
  selectorsOf,
  type Workers,
} from './mapped-tunnels.js';
import type { Reservations } from './reservations.js';
import { servedVersions, TunnelAddresses } from './tunnel-addresses.js';
import { advertisedIn, TunnelNetworks } from './tunnel-networks.js';

/** A tunnel that its client has replaced may send for this long, so that packets on their way are not lost. */
export const OVERLAP_MS = 5000;

export class TunnelModeLeases {
  /** By identity: the one tunnel that holds its reservation. */
  private readonly claims = new Map<string, OpenTunnelMode>();
  private readonly byDevice = new Map<string, OpenTunnelMode>();
  private readonly advertising = new Set<OpenTunnelMode>();
  private readonly lastAddresses = new LastAddresses();

  constructor(
    private readonly book: LeaseBook,
    private readonly reservations: Reservations,
    private readonly tunnels: MappedTunnels,
    private readonly workers: Workers,
  ) {}

  /** A reserved address comes first, then what the device's earlier tunnel has, and then any other. */
  open(request: IpRequest, holder: LeaseHolder, routed: readonly IpVersion[]): OpenTunnelMode {
    const { book, reservations } = this;
    const { source, lease: wish } = request;
    const identity = holder.principal.name;
    const earlier = holder.device ? this.byDevice.get(holder.device) : undefined;
    const reserved = this.reservedFor(request, identity, earlier !== undefined);
    const fits = ({ cidr }: { cidr: Cidr }): boolean =>
      routed.includes(cidr.version) &&
      (!source || (source.value === 0n ? cidr.prefix === source.prefix : covers(cidr, source)));
    const own = reserved.filter((range) => range.kind === 'address' && fits(range));
    if (request.usque && own.length === 0) throw this.notReserved(identity);
    const replaced = ({ cidr }: Lease): boolean => own.some((range) => range.cidr.version === cidr.version);
    const inherited = [...(earlier?.addresses.leases.keys() ?? [])].filter(
      (lease) => fits(lease) && !replaced(lease),
    );
    const held = [...own, ...inherited].map(({ cidr }) => cidr.version);
    // usque would never use an address that is not in its configuration.
    const versions = request.usque ? held : servedVersions(book, routed, held);

    for (const lease of inherited) book.join(holder, lease);
    const given = [...own.map((range) => reservations.lease(holder, range)), ...inherited];
    const last = (version: IpVersion): Cidr[] =>
      wish?.temporary ? [] : this.lastAddresses.of(identity, wish?.key, version);
    const addresses = new TunnelAddresses(book, holder, versions, { given, source, last });
    const networks = new TunnelNetworks(book, reservations, holder, earlier?.networks.advertised);
    const open: OpenTunnelMode = { holder, mode: 'tunnel', addresses, networks, wish, openedAt: book.now() };
    const claims = given.some((lease) => lease.reserved) || reserved.some(({ kind }) => kind === 'network');
    networks.update(reserved);
    this.tunnels.add(open);

    const rival = claims ? this.claims.get(identity) : undefined;
    if (rival && rival !== earlier) this.replace(rival, open, false);
    if (earlier) this.replace(earlier, open, true);
    if (claims) this.claims.set(identity, open);
    if (holder.device) this.byDevice.set(holder.device, open);
    if (!networks.advertised.empty) this.advertising.add(open);
    return open;
  }

  close(open: OpenTunnelMode, successor?: OpenTunnelMode): void {
    this.tunnels.remove(open, successor);
    const { holder, wish } = open;
    const identity = holder.principal.name;
    this.endOverlap(open);
    this.advertising.delete(open);
    if (this.claims.get(identity) === open) this.claims.delete(identity);
    if (holder.device) this.byDevice.delete(holder.device);
    // In reverse, so that its first address of each family is the one that is remembered.
    for (const { cidr, reserved } of wish?.temporary ? [] : [...open.addresses.leases.keys()].reverse()) {
      if (!reserved && isOneAddress(cidr)) this.lastAddresses.remember(identity, wish?.key, cidr);
    }
    open.addresses.release();
    open.networks.update([]);
  }

  requestAddresses({ tunnel, requests, active }: AddressRequest): void {
    const open = this.tunnels.get(tunnel);
    if (!open) return;
    const addresses = open.mode === 'tunnel' ? open.addresses : undefined;
    const before = selectorsOf(open);
    const answers = requests.map((request) => ({
      requestId: request.requestId,
      cidr: addresses?.request(request, active) ?? unspecified(request.cidr.version),
    }));
    this.remap(open, before);
    const assigned = addresses?.entries ?? [];
    const otherAnswers = answers.filter(
      ({ requestId }) => !assigned.some((entry) => entry.requestId === requestId),
    );
    this.workers.send(open.holder.worker, { type: 'assigned', tunnel, assigned, otherAnswers });
  }

  /** The client's newest ROUTE_ADVERTISEMENT replaces the one before. */
  advertise(tunnel: number, routes: readonly Route[]): void {
    const open = this.tunnels.get(tunnel);
    if (open?.mode !== 'tunnel' || open.wish?.temporary) return;
    open.networks.advertised = advertisedIn(routes);
    this.advertising.add(open);
    this.routeNetworks(open);
  }

  /** Follows a change of what is reserved, or usable. */
  reviewClaims(superseded: readonly ClaimId[] = []): void {
    for (const { identity, since } of superseded) {
      const claim = this.claims.get(identity);
      if (claim?.openedAt !== since) continue;
      this.close(claim);
      this.workers.end(claim.holder.tunnel, 'address_taken');
    }
    // Twice, since a network may have passed from a later tunnel's identity to an earlier one's.
    const newestFirst = [...this.advertising].sort((a, b) => b.openedAt - a.openedAt);
    for (const open of [...newestFirst, ...newestFirst]) this.routeNetworks(open);
  }

  report(): ReservationReport {
    const claims = [...this.claims].map(([identity, open]) => ({
      identity,
      since: open.openedAt,
      cidrs: leasesOf(open).flatMap(({ cidr, reserved }) => (reserved ? formatCidr(cidr) : [])),
    }));
    return { claims, leased: this.reservations.leased.map(formatCidr) };
  }

  private reservedFor({ lease }: IpRequest, identity: string, continues: boolean): ReservedRange[] {
    if (lease?.temporary) return [];
    if (!continues && this.reservations.isOnItsWay(identity))
      throw unavailable('the reserved address is on its way to this proxy');
    return this.reservations.usableBy(identity);
  }

  private notReserved(identity: string): Refused {
    return this.reservations.has(identity)
      ? unavailable('the reserved address cannot be used now')
      : new Refused(403, 'http_request_denied', 'this client needs a reserved address in an AddressPool');
  }

  private replace(old: OpenTunnelMode, successor: OpenTunnelMode, sameDevice: boolean): void {
    const taken = leasesOf(successor);
    const overlaps = sameDevice && leasesOf(old).every((lease) => taken.includes(lease));
    this.close(old, successor);
    if (overlaps) successor.overlapping = old.holder.tunnel;
    this.workers.end(old.holder.tunnel, 'address_taken', overlaps ? OVERLAP_MS : 0);
  }

  private endOverlap(open: OpenTunnelMode): void {
    if (open.overlapping !== undefined) this.workers.end(open.overlapping, 'address_taken');
    open.overlapping = undefined;
  }

  /** A tunnel that was open before its networks were reserved gets them, unless another has the claim. */
  private routeNetworks(open: OpenTunnelMode): void {
    const { tunnel, worker, principal } = open.holder;
    const mayClaim = (this.claims.get(principal.name) ?? open) === open;
    const before = selectorsOf(open);
    open.networks.update(mayClaim ? this.reservations.usableBy(principal.name) : []);
    if (open.networks.leases.length > 0) this.claims.set(principal.name, open);
    if (this.remap(open, before))
      this.workers.send(worker, { type: 'networks', tunnel, networks: open.networks.cidrs });
  }

  /** False if the tunnel's selectors are as `before`. */
  private remap(open: OpenIpTunnel, before: readonly PacketSelector[]): boolean {
    const { added, removed } = this.tunnels.remap(open, before);
    if (removed > 0 && open.mode === 'tunnel') this.endOverlap(open);
    return added + removed > 0;
  }
}
