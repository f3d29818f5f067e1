/** The proxy's nftables rules. Nothing in them is text from a client or a manifest: only numbers. */
import { covers, formatAddress, parseCidr, type Cidr } from '../../../crds/address.js';
import type { AssignedBlock } from '../../../crds/pod-contract.js';
import { AddressSet } from '../../policy/address-set.js';
import type { PolicySnapshot } from '../../policy/target-filter.js';

/** Every proxy's device and table begin with this, so that one firewall rule can name them all. */
export const DEVICE_PREFIX = 'masq-';

export interface DesiredNetwork {
  readonly blocks: readonly AssignedBlock[];
  readonly policy: PolicySnapshot;
}

/** One match for each family that has addresses. */
function matching(field: 'saddr' | 'daddr', cidrs: readonly Cidr[]): string[] {
  const ranges = AddressSet.of(cidrs).ranges();
  return ([4, 6] as const).flatMap((version) => {
    const elements = ranges
      .filter((range) => range.version === version)
      .map(({ first, last }) =>
        [...new Set([first, last])].map((value) => formatAddress({ version, value })).join('-'),
      );
    return elements.length > 0 ? [`${version === 4 ? 'ip' : 'ip6'} ${field} { ${elements.join(', ')} }`] : [];
  });
}

/** The commands that fill the table, which has the name of the device. */
export function renderRuleset(device: string, { blocks, policy }: DesiredNetwork): string[] {
  const chain = (name: string, type: string, priority: number, rules: string[]): string[] => [
    `add chain inet ${device} ${name} { type ${type} hook ${name} priority ${priority}; }`,
    ...rules.map((rule) => `add rule inet ${device} ${name} ${rule}`),
  ];
  const cidrsOf = (some: readonly AssignedBlock[]): Cidr[] => some.map(({ cidr }) => parseCidr(cidr));
  const fromClient = `iifname "${device}"`;
  const leaving = `oifname != "${DEVICE_PREFIX}*"`;
  const masqueraded = matching('saddr', cidrsOf(blocks.filter(({ egress }) => egress === 'Masquerade')));
  const namedOnNode = policy.rules
    .flatMap(({ allow, cidrs }) => (allow && cidrs) || [])
    .filter((cidr) => policy.nodeCidrs.some((own) => covers(own, cidr)));

  return [
    // The workers have judged each packet, but only the kernel knows the node's addresses at this instant.
    ...chain('input', 'filter', 0, [
      `${fromClient} tcp dport ${policy.adminPort} drop`,
      ...matching('daddr', namedOnNode).map((named) => `${fromClient} ${named} accept`),
      `${fromClient} drop`,
    ]),
    ...chain('forward', 'filter', 0, [
      // NAT passes over a packet that connection tracking cannot place: it would leave with the client's address.
      ...masqueraded.map((source) => `${fromClient} ${leaving} ${source} ct state invalid drop`),
      // The policy does not know the pools of other proxies on this node.
      ...matching('daddr', [...policy.clientCidrs, ...cidrsOf(blocks)]).map(
        (own) => `${fromClient} ${own} accept`,
      ),
      `${fromClient} oifname "${DEVICE_PREFIX}*" drop`,
    ]),
    ...(masqueraded.length > 0
      ? chain(
          'postrouting',
          'nat',
          100,
          masqueraded.map((source) => `${source} ${leaving} masquerade`),
        )
      : []),
  ];
}
