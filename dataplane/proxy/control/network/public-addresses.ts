/** Chooses the addresses of a bound UDP tunnel: for each family, the node's own and the one that peers see. Pure. */
import { type Address, formatAddress, type IpVersion, parseAddress } from '../../../../crds/address.js';
import type { PublicAddress } from '../../../../crds/public-address.js';
import type { Binding } from '../../grant.js';

/** Documentation addresses, which only a default route leads to. They are looked up, and nothing is sent to them. */
const BEYOND_ANY_NETWORK = { 4: parseAddress('203.0.113.1')!, 6: parseAddress('3fff::1')! };

export interface NodeView {
  holds(address: Address): boolean;
  /** The address that the node would send from, if it has a route there. */
  sourceToward(target: Address): Address | undefined;
}

/** What the request tells about the addresses that will be of use. */
export interface Hints {
  /** Where the client's connection arrived. */
  readonly dialled?: Address;
  /** The addresses of the request's target. */
  readonly targets: readonly Address[];
}

/** A node with a default route but no IPv6 prefix would send from such an address, which no peer can reach. */
function isLinkLocal({ version, value }: Address): boolean {
  return version === 6 && value >> 118n === 0x3fan;
}

function ownAddress(version: IpVersion, node: NodeView, { dialled, targets }: Hints): Address | undefined {
  for (const target of [...targets.filter((each) => each.version === version), BEYOND_ANY_NETWORK[version]]) {
    const source = node.sourceToward(target);
    if (source && !isLinkLocal(source)) return source;
  }
  return dialled?.version === version && !isLinkLocal(dialled) ? dialled : undefined;
}

export function chooseBindings(listed: readonly PublicAddress[], node: NodeView, hints: Hints): Binding[] {
  return ([4, 6] as const).flatMap((version) => {
    const entries = listed.filter(({ outside }) => outside.version === version);
    const held = entries.find(({ outside, local }) => node.holds(local ?? outside));
    // One bare address that the node does not hold is a NAT in front of it. Several are those of other nodes.
    const translated = entries.length === 1 && !entries[0]!.local ? entries[0] : undefined;
    if (listed.length > 0 && !held && !translated) return [];
    const local = held ? (held.local ?? held.outside) : ownAddress(version, node, hints);
    if (!local) return [];
    return [{ local: formatAddress(local), outside: formatAddress((held ?? translated)?.outside ?? local) }];
  });
}
