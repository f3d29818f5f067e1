/** The addresses that are the cluster's own: of its nodes, its pods and its Services. Pure. */
import {
  addressBits,
  cidrAround,
  cidrsBetween,
  covers,
  formatCidr,
  lastAddress,
  parseAddress,
  parseCidr,
  type Address,
  type Cidr,
} from '../../crds/address.js';
import type { Node } from '../kube/trimmed.js';

export interface ClusterRange {
  cidr: Cidr;
  use: 'pods' | 'services' | 'declared';
  /** For a message, such as "the pod range of the node a". */
  description: string;
}

/** The default policy closes these anyway. Most clusters have every node and pod in them. */
const PRIVATE = [
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '172.16.0.0/12',
  '192.168.0.0/16',
  'fc00::/7',
].map(parseCidr);

/** Clears host bits, which Kubernetes stores as they were written, and skips what is not an address. */
function networksIn(texts: readonly string[]): Cidr[] {
  return texts.flatMap((text) => {
    const [host = '', prefix] = text.split('/');
    const address = parseAddress(host);
    if (!address) return [];
    const length = Number(prefix ?? addressBits(address.version));
    return length <= addressBits(address.version) ? cidrAround(address, length) : [];
  });
}

export function clusterRanges(
  nodes: readonly Node[],
  services: readonly string[],
  declared: readonly string[],
): ClusterRange[] {
  const ranges = (texts: readonly string[], use: ClusterRange['use'], description: string): ClusterRange[] =>
    networksIn(texts).map((cidr) => ({ cidr, use, description }));
  return [
    ...ranges(services, 'services', 'a Service range'),
    ...ranges(declared, 'declared', "one of the chart's clusterCidrs"),
    ...nodes.flatMap(({ metadata, spec }) =>
      ranges(spec.podCIDRs ?? [], 'pods', `the pod range of the node ${metadata.name}`),
    ),
  ];
}

/** The same addresses in the fewest CIDRs, in order. */
function merged(cidrs: Cidr[]): Cidr[] {
  const spans: [first: Address, last: Address][] = [];
  for (const cidr of cidrs.sort((a, b) => a.version - b.version || Number(a.value - b.value))) {
    const [span, last] = [spans.at(-1), lastAddress(cidr)];
    if (span?.[1].version !== cidr.version || cidr.value > span[1].value + 1n) spans.push([cidr, last]);
    else if (last.value > span[1].value) span[1] = last;
  }
  return spans.flatMap(([first, last]) => cidrsBetween(first, last));
}

/**
 * The ranges that proxy pods must close. Private nodes and pods are left out, so adding one changes
 * nothing.
 */
export function cidrsToClose(nodes: readonly Node[], ranges: readonly ClusterRange[]): string[] {
  const isPublic = (cidr: Cidr): boolean => !PRIVATE.some((range) => covers(range, cidr));
  const addresses = networksIn(nodes.flatMap(({ status }) => status.addresses.map(({ address }) => address)));
  const networks = ranges.filter(({ cidr, use }) => use !== 'pods' || isPublic(cidr)).map(({ cidr }) => cidr);
  return merged([...addresses.filter(isPublic), ...networks]).map(formatCidr);
}
