/** Chooses the source address of each flow (CONNECT-IP draft section 5.2), so that its selector is unique. */
import { cidrAround, type Address } from '../../../../crds/address.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { unspecified } from '../../../wire/ip/capsules.js';
import type { FlowSelector } from '../../flow-selector.js';
import { FlowTable, MAX_SHAPES } from '../../flow-table.js';
import { formatRange, type IpRequest } from '../requests/ip-request.js';
import { malformed, overLimit, Refused, unavailable } from '../requests/refusal.js';
import type { Lease } from './lease-allocator.js';
import { collision, type LeaseHolder, type LeaseBook } from './lease-book.js';

const shapesLimit = limitCounter('conn_id_shapes');

export interface Flow {
  readonly selector: FlowSelector;
  readonly lease: Lease;
}

/** An open tunnel, of either mode, on the connection that asks for a flow. */
export interface Sibling {
  readonly holder: LeaseHolder;
  readonly mode: 'tunnel' | 'flow';
  readonly sources: readonly { readonly address: Address; readonly lease: Lease }[];
}

interface FlowRequest {
  readonly holder: LeaseHolder;
  readonly flow: Omit<FlowSelector, 'source'>;
}

export class FlowSources {
  private readonly table = new FlowTable();
  /** The addresses that were leased for flows, by the identity that they were leased to. */
  private readonly leases = new Map<string, Set<Lease>>();

  constructor(private readonly book: LeaseBook) {}

  /** `siblings` are oldest first. Throws a `Refused`. */
  open(holder: LeaseHolder, request: IpRequest, target: Address, siblings: readonly Sibling[]): Flow {
    // A request is in flow mode because it has a protocol.
    const wanted = { holder, flow: { target, protocol: request.protocol!, connId: request.connId } };
    const own = siblings.filter((sibling) => sibling.holder.principal.name === holder.principal.name);
    const pinned = pinnedSource(holder, request, target, own);
    const flow = pinned ? this.usePinned(wanted, pinned, own) : this.choose(wanted, request, own);
    const { tunnel, worker, principal } = holder;
    this.table.add({ selector: flow.selector, tunnel, worker, identity: principal.name });
    return flow;
  }

  close(holder: LeaseHolder, { selector, lease }: Flow): void {
    this.table.remove(selector);
    if (!this.book.leave(holder, lease)) return;
    const leases = this.leases.get(lease.identity);
    leases?.delete(lease);
    if (leases?.size === 0) this.leases.delete(lease.identity);
  }

  /** The client has named the address, so a collision on it is final. */
  private usePinned(wanted: FlowRequest, address: Address, siblings: readonly Sibling[]): Flow {
    const lease = this.book.leaseAt(address);
    if (!lease) return this.useNew(wanted, address);
    const ofThisConnection = siblings.some(({ sources }) => sources.some((source) => source.lease === lease));
    const shareable =
      this.book.uses.get(lease)!.mode === 'flow' &&
      (lease.identity === wanted.holder.principal.name || this.book.crowded(address.version));
    const text = formatRange(cidrAround(address));
    if (!ofThisConnection && !shareable) throw collision(`${text} is in use`);
    if (!this.book.allocator.isOpen(lease)) throw unavailable(`${text} is in a block that is being given up`);
    return this.share(wanted, address, lease);
  }

  /** The connection's addresses, then the identity's, then a new one; other identities' only when crowded. */
  private choose(wanted: FlowRequest, { sameSourceAs }: IpRequest, siblings: readonly Sibling[]): Flow {
    const { version } = wanted.flow.target;
    const used = siblings
      .filter(({ mode }) => mode === 'flow')
      .flatMap(({ sources }) => sources)
      .filter(({ address, lease }) => address.version === version && this.book.allocator.isOpen(lease));
    // Not pinned, so IP-Address-Handling asks for an address that this client has not used.
    const wantsNew = sameSourceAs !== undefined;
    const [first] = used;
    // With a Conn-ID the client keeps one address, and a collision there is refused.
    if (first && wanted.flow.connId && !wantsNew) return this.share(wanted, first.address, first.lease);

    const avoided = new Set(wantsNew ? used.map(({ lease }) => lease) : []);
    const shareAny = (leases: Iterable<Lease>): Flow | undefined => {
      for (const lease of leases) {
        const usable =
          lease.cidr.version === version && !avoided.has(lease) && this.book.allocator.isOpen(lease);
        if (usable && this.book.uses.get(lease)!.mode === 'flow' && this.fits(wanted, lease.cidr))
          return this.share(wanted, lease.cidr, lease);
      }
      return undefined;
    };
    const familiar = wantsNew
      ? undefined
      : (shareAny(new Set(used.map(({ lease }) => lease))) ??
        shareAny(this.leases.get(wanted.holder.principal.name) ?? []));
    return (
      familiar ??
      (this.book.crowded(version) ? shareAny(this.everyLease()) : undefined) ??
      this.useNew(wanted, unspecified(version))
    );
  }

  private *everyLease(): Generator<Lease> {
    for (const leases of this.leases.values()) yield* leases;
  }

  private fits({ holder, flow }: FlowRequest, source: Address): boolean {
    return !this.table.conflict({ ...flow, source }, holder.principal.name);
  }

  private share({ holder, flow }: FlowRequest, { version, value }: Address, lease: Lease): Flow {
    const selector = { ...flow, source: { version, value } };
    const conflict = this.table.conflict(selector, holder.principal.name);
    if (conflict === 'collision')
      throw collision('another flow has this source, target, protocol and Conn-ID');
    if (conflict) {
      throw overLimit(
        shapesLimit,
        `Conn-IDs of one source, target and protocol may have ${MAX_SHAPES} shapes`,
      );
    }
    this.book.join(holder, lease);
    return { selector, lease };
  }

  private useNew({ holder, flow }: FlowRequest, address: Address): Flow {
    const lease = this.book.acquire(holder, cidrAround(address), 'flow');
    if (lease instanceof Refused) throw lease;
    this.leases.set(lease.identity, (this.leases.get(lease.identity) ?? new Set<Lease>()).add(lease));
    return { selector: { ...flow, source: { version: address.version, value: lease.cidr.value } }, lease };
  }
}

/** The address that IP-Address or IP-Address-Handling (sections 3.3 and 3.4) insists on. */
function pinnedSource(
  holder: LeaseHolder,
  { source, sameSourceAs }: IpRequest,
  target: Address,
  siblings: readonly Sibling[],
): Address | undefined {
  const named = source?.value === 0n ? undefined : source;
  if (sameSourceAs === undefined) return named;
  const sibling = siblings.find((other) => other.holder.streamId === sameSourceAs);
  if (!sibling) {
    if (sameSourceAs > holder.streamId) return named;
    throw malformed(
      `IP-Address-Handling names stream ${sameSourceAs}, which is not an open CONNECT-IP tunnel`,
    );
  }
  const address = sibling.sources.find((other) => other.address.version === target.version)?.address;
  if (!address) throw malformed(`stream ${sameSourceAs} has no IPv${target.version} address`);
  if (named && named.value !== address.value) throw malformed('IP-Address contradicts IP-Address-Handling');
  return address;
}
