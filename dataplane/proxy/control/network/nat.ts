/**
 * What the kernel's masquerading will do with a flow. Each question is one or two netlink calls, with no
 * dump.
 */
import { contains, formatAddress, parseAddress, type Address, type Cidr } from '../../../../crds/address.js';
import { addon } from '../../../io/addon.js';
import { failedWith } from '../../../io/netlink.js';
import { Refused, unavailable } from '../requests/refusal.js';
import { DEVICE_PREFIX } from './ruleset.js';
import { type SourceAddresses, translatedSource } from './source-addresses.js';

/**
 * How a lookup fails for no route, for one of type unreachable, prohibit or blackhole, and with forwarding
 * off.
 */
const NO_WAY = ['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL', 'EADDRNOTAVAIL'];

export function noSourceAddress(): Refused {
  const details = "this node has no address of spec.egress.sourceAddresses in the target's family";
  return new Refused(502, 'destination_ip_unroutable', details);
}

export class NodeNat implements Nat {
  constructor(
    private readonly device: string,
    private readonly clusterCidrs: () => readonly Cidr[],
    private readonly sources: SourceAddresses,
  ) {}

  inCluster(target: Address): boolean {
    return this.clusterCidrs().some((cidr) => contains(cidr, target));
  }

  isListed({ version, value }: Address): boolean {
    return this.sources.held?.[version].some((each) => each.value === value) ?? false;
  }

  outsideAddress(source: Address, target: Address): Address | undefined {
    const routed = this.routedSource(source, target);
    const { held } = this.sources;
    if (!routed || !held) return routed;
    const translated = translatedSource(held, source);
    if (!translated) throw noSourceAddress();
    return translated;
  }

  private routedSource(source: Address, target: Address): Address | undefined {
    try {
      const way = addon.wayOut(this.device, formatAddress(source), formatAddress(target));
      return way && !way.device.startsWith(DEVICE_PREFIX) ? parseAddress(way.source) : undefined;
    } catch (error) {
      if (!failedWith(error, ...NO_WAY)) throw unavailable('this node cannot look up a route now');
      throw new Refused(
        502,
        'destination_ip_unroutable',
        `this node forwards nothing to ${formatAddress(target)}`,
      );
    }
  }

  initiator(source: Address, destination: Address, protocol: number): Address | undefined {
    const found = tracking(() =>
      addon.trackedInitiator(formatAddress(source), formatAddress(destination), protocol),
    );
    return found ? parseAddress(found) : undefined;
  }

  forget(source: Address, destination: Address, protocol: number): void {
    tracking(() => addon.forgetTracked(formatAddress(source), formatAddress(destination), protocol));
  }
}

function tracking<Result>(ask: () => Result): Result {
  try {
    return ask();
  } catch {
    throw unavailable("this node's connection tracking does not answer; it needs nf_conntrack_netlink");
  }
}

/** The node's masquerading. Each method may throw a `Refused`. */
export interface Nat {
  /**
   * The source that the target sees. None if the target is the node or a client, which see the client's own.
   */
  outsideAddress(source: Address, target: Address): Address | undefined;
  /** Whether it is one of the source addresses, among which a client's own address chooses. */
  isListed(address: Address): boolean;
  /** Whether it is one of the cluster's nodes, pods or Services. */
  inCluster(target: Address): boolean;
  /** The address that began the conntrack entry that such packets would match. */
  initiator(source: Address, destination: Address, protocol: number): Address | undefined;
  forget(source: Address, destination: Address, protocol: number): void;
}
