/** The open CONNECT-IP tunnels of a pod, with their leases and mappings. Pure: it only sends messages. */
import { serializeItem } from 'structured-headers';
import {
  cidrAround,
  formatAddress,
  formatCidr,
  type Address,
  type Cidr,
  type IpVersion,
} from '../../../../crds/address.js';
import type { ConnIdItem, LeaseItem } from '../../../contract/admin-api.js';
import { advertisementFor, mayTarget } from '../../../policy/routes.js';
import type { TargetFilter } from '../../../policy/target-filter.js';
import { unmap } from '../../../policy/wrapped-address.js';
import type { Fields } from '../../../wire/http-message.js';
import { unspecified } from '../../../wire/ip/capsules.js';
import type { Mapping, PacketSelector } from '../../flow-selector.js';
import type { IpGrant } from '../../grant.js';
import type { AddressRequest, IpToWorker } from '../../messages.js';
import type { Nat } from '../network/nat.js';
import { formatRange, isOneAddress, type IpRequest } from '../requests/ip-request.js';
import { Refused, unavailable } from '../requests/refusal.js';
import { FlowSources, type Flow, type Sibling } from './flow-sources.js';
import { collision, type LeaseHolder, type LeaseBook } from './lease-book.js';
import { MasqueradedFlows } from './masqueraded-flows.js';
import { TunnelAddresses } from './tunnel-addresses.js';

export interface Opened {
  readonly grant: IpGrant;
  /** The target, where it is one address. */
  readonly address?: Address;
}

export interface Workers {
  send(worker: number, message: IpToWorker): void;
  broadcast(message: IpToWorker): void;
}

type OpenIpTunnel = { readonly holder: LeaseHolder } & (
  | { readonly mode: 'tunnel'; readonly addresses: TunnelAddresses }
  | { readonly mode: 'flow'; readonly flow: Flow; readonly outside?: Address }
);

function prohibited(request: IpRequest): Refused {
  return new Refused(403, 'destination_ip_prohibited', `the target policy does not allow ${request.target}`);
}

function sourceFields(cidr: Cidr): Fields {
  return { 'ip-address': serializeItem(formatRange(cidr)), 'ip-version': serializeItem(cidr.version) };
}

function selectorsOf(open: OpenIpTunnel): PacketSelector[] {
  return open.mode === 'flow' ? [open.flow.selector] : open.addresses.entries.map(({ cidr }) => cidr);
}

function mappingsOf({ tunnel, worker, principal }: LeaseHolder, selectors: PacketSelector[]): Mapping[] {
  return selectors.map((selector) => ({ selector, tunnel, worker, identity: principal.name }));
}

function asSibling(open: OpenIpTunnel): Sibling {
  const sources =
    open.mode === 'flow'
      ? [{ address: open.flow.selector.source, lease: open.flow.lease }]
      : [...open.addresses.leases.keys()].map((lease) => ({ address: lease.cidr, lease }));
  return { holder: open.holder, mode: open.mode, sources };
}

const connectionKey = ({ worker, connection }: LeaseHolder): string => `${worker} ${connection}`;

export class IpTunnels {
  private readonly tunnels = new Map<number, OpenIpTunnel>();
  private readonly byConnection = new Map<string, Set<OpenIpTunnel>>();
  private readonly withConnId = new Map<LeaseHolder, Flow>();
  private readonly flows: FlowSources;
  private masqueraded?: MasqueradedFlows;

  constructor(
    private readonly book: LeaseBook,
    private readonly workers: Workers,
  ) {
    this.flows = new FlowSources(book);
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
    const key = connectionKey(open.holder);
    const siblings = this.byConnection.get(key)!;
    siblings.delete(open);
    if (siblings.size === 0) this.byConnection.delete(key);
    this.tunnels.delete(tunnel);
    this.withConnId.delete(open.holder);
    this.workers.broadcast({ type: 'unmap', selectors: selectorsOf(open) });
    if (open.mode === 'tunnel') return open.addresses.release();
    if (open.outside) this.masqueraded?.close(open.flow.selector, open.outside);
    this.flows.close(open.holder, open.flow);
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
    const after = selectorsOf(open);
    const removed = before.filter((selector) => !after.includes(selector));
    const added = after.filter((selector) => !before.includes(selector));
    if (removed.length > 0) this.workers.broadcast({ type: 'unmap', selectors: removed });
    if (added.length > 0) this.workers.broadcast({ type: 'map', mappings: mappingsOf(open.holder, added) });
    const assigned = addresses?.entries ?? [];
    const otherAnswers = answers.filter(
      ({ requestId }) => !assigned.some((entry) => entry.requestId === requestId),
    );
    this.workers.send(open.holder.worker, { type: 'assigned', tunnel, assigned, otherAnswers });
  }

  /** For a worker that has just started. */
  mappings(): Mapping[] {
    return [...this.tunnels.values()].flatMap((open) => mappingsOf(open.holder, selectorsOf(open)));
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
    const versions = this.served(routed);
    const addresses = new TunnelAddresses(this.book, holder, versions, request.source);
    this.add({ holder, mode: 'tunnel', addresses });
    const assigned = addresses.entries.map(({ cidr }) => cidr);
    // The header holds one address, so it answers only a request for one version.
    const fields = request.version ? sourceFields(assigned[0]!) : {};
    const [first] = cidrs ?? [];
    return {
      grant: { kind: 'ip', fields, host: request.host, assigned, scope },
      address: first && isOneAddress(first) ? first : undefined,
    };
  }

  private openFlow(request: IpRequest, holder: LeaseHolder, allowed: Cidr[]): Opened {
    const siblings = [...(this.byConnection.get(connectionKey(holder)) ?? [])].map(asSibling);
    const targets = allowed.filter(({ version }) => version === (request.version ?? version));
    if (targets.length === 0) {
      throw new Refused(
        502,
        'destination_ip_unroutable',
        `${request.target} has no IPv${request.version} address`,
      );
    }
    const versions = this.served(targets.map(({ version }) => version));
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
    this.add({ holder, mode: 'flow', flow, outside });
    if (flow.selector.connId) this.withConnId.set(holder, flow);
    const fields = sourceFields(cidrAround(outside ?? flow.selector.source));
    return {
      grant: { kind: 'flow', fields, host: request.host, flow: flow.selector, outside },
      address: target,
    };
  }

  private served(wanted: readonly IpVersion[]): IpVersion[] {
    const distinct = [...new Set(wanted)];
    const versions = distinct.filter((version) => this.book.serves(version));
    if (versions.length > 0) return versions;
    throw unavailable(
      `this proxy has no ${distinct.map((version) => `IPv${version}`).join(' or ')} address to lease`,
    );
  }

  private add(open: OpenIpTunnel): void {
    const key = connectionKey(open.holder);
    this.tunnels.set(open.holder.tunnel, open);
    this.byConnection.set(key, (this.byConnection.get(key) ?? new Set<OpenIpTunnel>()).add(open));
    this.workers.broadcast({ type: 'map', mappings: mappingsOf(open.holder, selectorsOf(open)) });
  }
}
