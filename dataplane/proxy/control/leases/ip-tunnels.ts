/** Opens, closes and lists the CONNECT-IP tunnels of a pod. Pure: it only sends messages. */
import { serializeItem } from 'structured-headers';
import { cidrAround, formatAddress, formatCidr, type Address, type Cidr } from '../../../../crds/address.js';
import type { ConnIdItem, LeaseItem } from '../../../contract/admin-api.js';
import { advertisementFor, mayTarget } from '../../../policy/routes.js';
import type { TargetFilter } from '../../../policy/target-filter.js';
import { unmap } from '../../../policy/wrapped-address.js';
import type { Fields } from '../../../wire/http-message.js';
import { identityFields } from '../../../wire/ip/lease-field.js';
import type { Mapping } from '../../flow-selector.js';
import type { IpGrant } from '../../grant.js';
import type { Nat } from '../network/nat.js';
import { formatRange, isOneAddress, type IpRequest } from '../requests/ip-request.js';
import { Refused } from '../requests/refusal.js';
import { FlowSources, type Flow, type Sibling } from './flow-sources.js';
import { collision, type LeaseHolder, type LeaseBook } from './lease-book.js';
import { MappedTunnels, type OpenIpTunnel, type Workers } from './mapped-tunnels.js';
import { MasqueradedFlows } from './masqueraded-flows.js';
import { Reservations } from './reservations.js';
import { servedVersions } from './tunnel-addresses.js';
import { TunnelModeLeases } from './tunnel-mode-leases.js';

export interface Opened {
  readonly grant: IpGrant;
  /** The target, where it is one address. */
  readonly address?: Address;
}

function prohibited(request: IpRequest): Refused {
  return new Refused(403, 'destination_ip_prohibited', `the target policy does not allow ${request.target}`);
}

function sourceFields(cidr: Cidr): Fields {
  return { 'ip-address': serializeItem(formatRange(cidr)), 'ip-version': serializeItem(cidr.version) };
}

function asSibling(open: OpenIpTunnel): Sibling {
  const sources =
    open.mode === 'flow'
      ? [{ address: open.flow.selector.source, lease: open.flow.lease }]
      : [...open.addresses.leases.keys()].map((lease) => ({ address: lease.cidr, lease }));
  return { holder: open.holder, mode: open.mode, sources };
}

export class IpTunnels {
  readonly reservations: Reservations;
  readonly tunnelMode: TunnelModeLeases;
  private readonly tunnels: MappedTunnels;
  private readonly withConnId = new Map<LeaseHolder, Flow>();
  private readonly flows: FlowSources;
  private masqueraded?: MasqueradedFlows;

  constructor(
    private readonly book: LeaseBook,
    workers: Workers,
  ) {
    this.flows = new FlowSources(book);
    this.reservations = new Reservations(book);
    this.tunnels = new MappedTunnels(workers);
    this.tunnelMode = new TunnelModeLeases(book, this.reservations, this.tunnels, workers);
  }

  /** Called once, before the first block is offered. */
  useNat(nat: Nat): void {
    this.masqueraded = new MasqueradedFlows(this.book, nat);
  }

  get connIdCount(): number {
    return this.withConnId.size;
  }

  /** `resolved` are the addresses of `request.host`. Throws a `Refused`. */
  open(request: IpRequest, holder: LeaseHolder, resolved: readonly Address[], filter: TargetFilter): Opened {
    const named = resolved.map((address) => cidrAround(unmap(address)));
    const cidrs = request.host === undefined ? request.cidr && [request.cidr] : named;
    const allowed = cidrs?.filter(
      (cidr) => !isOneAddress(cidr) || mayTarget(filter, cidr, request.protocol, request.port),
    );
    if (allowed?.length === 0) throw prohibited(request);
    return request.mode === 'flow'
      ? this.openFlow(request, holder, allowed!) // A flow always has a target.
      : this.openTunnel(request, holder, allowed, filter);
  }

  close(tunnel: number): void {
    const open = this.tunnels.get(tunnel);
    if (!open) return;
    if (open.mode === 'tunnel') return this.tunnelMode.close(open);
    this.tunnels.remove(open);
    this.withConnId.delete(open.holder);
    if (open.outside) this.masqueraded?.close(open.flow.selector, open.outside);
    this.flows.close(open.holder, open.flow);
  }

  mappings(): Mapping[] {
    return this.tunnels.mappings();
  }

  /** An address that flows share is listed once, with the oldest of them. */
  *leases(): Generator<LeaseItem> {
    for (const [{ cidr, pool, block, leasedAt }, { mode, holders }] of this.book.uses) {
      const [oldest] = holders;
      const { tunnel, principal } = oldest!;
      const address = formatCidr(cidr);
      yield {
        tunnel,
        identity: principal.name,
        address,
        pool,
        block,
        mode,
        leasedAt: new Date(leasedAt).toISOString(),
      };
    }
  }

  *connIds(): Generator<ConnIdItem> {
    for (const [{ tunnel, principal }, { selector }] of this.withConnId) {
      const { offset, value } = selector.connId!;
      yield {
        tunnel,
        identity: principal.name,
        source: formatAddress(selector.source),
        target: formatAddress(selector.target),
        protocol: selector.protocol,
        connId: Buffer.from(value).toString('hex'),
        offset,
        length: value.length,
      };
    }
  }

  private openTunnel(
    request: IpRequest,
    holder: LeaseHolder,
    cidrs: Cidr[] | undefined,
    filter: TargetFilter,
  ): Opened {
    const scope = { cidrs, protocol: request.protocol };
    const routed = advertisementFor(filter, scope, request.version ? [request.version] : [4, 6]).versions;
    if (routed.length === 0) throw prohibited(request);
    const device = request.lease?.key && `${request.lease.key} ${holder.principal.name}`;
    const open = this.tunnelMode.open(request, { ...holder, device }, routed);
    const assigned = open.addresses.entries.map(({ cidr }) => cidr);
    const fields = {
      // The header holds one address, so it answers only a request for one version.
      ...(request.version && sourceFields(assigned[0]!)),
      ...(request.lease && identityFields(holder.principal.name)),
    };
    const { host, usque } = request;
    const [first] = cidrs ?? [];
    return {
      grant: { kind: 'ip', fields, host, assigned, networks: open.networks.cidrs, scope, usque },
      address: first && isOneAddress(first) ? first : undefined,
    };
  }

  private openFlow(request: IpRequest, holder: LeaseHolder, allowed: Cidr[]): Opened {
    const siblings = this.tunnels.onConnectionOf(holder).map(asSibling);
    const targets = allowed.filter(({ version }) => version === (request.version ?? version));
    if (targets.length === 0) {
      throw new Refused(
        502,
        'destination_ip_unroutable',
        `${request.target} has no IPv${request.version} address`,
      );
    }
    const versions = servedVersions(
      this.book,
      targets.map(({ version }) => version),
    );
    // For a name with IPv4 and IPv6 addresses, prefer the version of the stream that IP-Address-Handling names.
    const like = siblings.find((sibling) => sibling.holder.streamId === request.sameSourceAs)?.sources[0];
    const version = versions.find((candidate) => candidate === like?.address.version) ?? versions[0]!;
    const target = { version, value: targets.find((cidr) => cidr.version === version)!.value };
    // A client that asks for the address which it was told before gets it from any masqueraded source.
    const { source } = request;
    const asksForOutside =
      source && source.value !== 0n && this.masqueraded?.isOutsideAddress(source, target);
    const flow = this.flows.open(
      holder,
      asksForOutside ? { ...request, source: undefined } : request,
      target,
      siblings,
    );
    let outside: Address | undefined;
    try {
      outside = this.masqueraded?.open(flow.selector);
      if (asksForOutside && outside?.value !== source.value)
        throw collision(`${formatRange(source)} is not available to this flow`);
    } catch (error) {
      if (outside) this.masqueraded?.close(flow.selector, outside);
      this.flows.close(holder, flow);
      throw error;
    }
    this.tunnels.add({ holder, mode: 'flow', flow, outside });
    if (flow.selector.connId) this.withConnId.set(holder, flow);
    const fields = sourceFields(cidrAround(outside ?? flow.selector.source));
    return {
      grant: { kind: 'flow', fields, host: request.host, flow: flow.selector, outside },
      address: target,
    };
  }
}
