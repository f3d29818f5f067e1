/** The table of open CONNECT-IP tunnels. It tells the workers which packets belong to each. */
import type { Address } from '../../../../crds/address.js';
import type { EndingName } from '../../../contract/endings.js';
import type { Mapping, PacketSelector } from '../../flow-selector.js';
import type { IpToWorker } from '../../messages.js';
import type { IpRequest } from '../requests/ip-request.js';
import type { Flow } from './flow-sources.js';
import type { Lease } from './lease-allocator.js';
import type { LeaseHolder } from './lease-book.js';
import type { TunnelAddresses } from './tunnel-addresses.js';
import type { TunnelNetworks } from './tunnel-networks.js';

export interface Workers {
  send(worker: number, message: IpToWorker): void;
  broadcast(message: IpToWorker): void;
  /** Does nothing if the tunnel has ended by then. */
  end(tunnel: number, ending: EndingName, afterMs?: number): void;
}

export interface OpenTunnelMode {
  readonly holder: LeaseHolder;
  readonly mode: 'tunnel';
  readonly addresses: TunnelAddresses;
  readonly networks: TunnelNetworks;
  readonly wish: IpRequest['lease'];
  readonly openedAt: number;
  /** The tunnel that it replaced, which may still be sending from its addresses. */
  overlapping?: number;
}

export type OpenIpTunnel =
  | OpenTunnelMode
  | { readonly holder: LeaseHolder; readonly mode: 'flow'; readonly flow: Flow; readonly outside?: Address };

export function selectorsOf(open: OpenIpTunnel): PacketSelector[] {
  return open.mode === 'flow' ? [open.flow.selector] : leasesOf(open).map(({ cidr }) => cidr);
}

export function leasesOf({ addresses, networks }: OpenTunnelMode): Lease[] {
  return [...addresses.leases.keys(), ...networks.leases];
}

function mappingsOf({ tunnel, worker, principal }: LeaseHolder, selectors: PacketSelector[]): Mapping[] {
  return selectors.map((selector) => ({ selector, tunnel, worker, identity: principal.name }));
}

const connectionKey = ({ worker, connection }: LeaseHolder): string => `${worker} ${connection}`;

export class MappedTunnels {
  private readonly tunnels = new Map<number, OpenIpTunnel>();
  private readonly byConnection = new Map<string, Set<OpenIpTunnel>>();

  constructor(private readonly workers: Workers) {}

  get(tunnel: number): OpenIpTunnel | undefined {
    return this.tunnels.get(tunnel);
  }

  onConnectionOf(holder: LeaseHolder): OpenIpTunnel[] {
    return [...(this.byConnection.get(connectionKey(holder)) ?? [])];
  }

  /** For a worker that has just started. */
  mappings(): Mapping[] {
    return [...this.tunnels.values()].flatMap((open) => mappingsOf(open.holder, selectorsOf(open)));
  }

  add(open: OpenIpTunnel): void {
    const key = connectionKey(open.holder);
    this.tunnels.set(open.holder.tunnel, open);
    this.byConnection.set(key, (this.byConnection.get(key) ?? new Set<OpenIpTunnel>()).add(open));
    this.workers.broadcast({ type: 'map', mappings: mappingsOf(open.holder, selectorsOf(open)) });
  }

  /** What its `successor` has taken over stays mapped. */
  remove(open: OpenIpTunnel, successor?: OpenTunnelMode): void {
    const key = connectionKey(open.holder);
    const siblings = this.byConnection.get(key)!;
    siblings.delete(open);
    if (siblings.size === 0) this.byConnection.delete(key);
    this.tunnels.delete(open.holder.tunnel);
    const kept = successor ? selectorsOf(successor) : [];
    const selectors = selectorsOf(open).filter((selector) => !kept.includes(selector));
    this.workers.broadcast({ type: 'unmap', selectors });
  }

  /** Tells the workers how the tunnel's selectors differ from `before`, and counts the differences. */
  remap(open: OpenIpTunnel, before: readonly PacketSelector[]): { added: number; removed: number } {
    const after = selectorsOf(open);
    const removed = before.filter((selector) => !after.includes(selector));
    const added = after.filter((selector) => !before.includes(selector));
    if (added.length > 0) this.workers.broadcast({ type: 'map', mappings: mappingsOf(open.holder, added) });
    if (removed.length > 0) this.workers.broadcast({ type: 'unmap', selectors: removed });
    return { added: added.length, removed: removed.length };
  }
}
