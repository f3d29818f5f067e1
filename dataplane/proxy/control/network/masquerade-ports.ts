/**
 * Chooses the source ports of masqueraded packets. NAT gives the client whatever its target sends to such a
 * port, so the range must avoid every port on which the node itself expects traffic.
 */

/** Kubernetes gives NodePorts up to 32767, and nearly all services have lower ports than that. */
const ABOVE_NODE_PORTS = 32_768;
/** The first port above Linux's default ephemeral range. */
const ABOVE_DEFAULT_EPHEMERAL = 61_000;
const LAST_PORT = 65_535;

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

export interface NodePorts {
  /** The proxy's own. */
  readonly own: readonly number[];
  readonly listening: readonly number[];
  /** The values of the sysctls ip_local_port_range and ip_local_reserved_ports, where they can be read. */
  readonly ephemeral?: string;
  readonly reserved?: string;
}

export interface MasqueradePorts {
  /** Left out if no port is free. */
  readonly range?: PortRange;
  /** Ports in use that an earlier range may have held, in order. */
  readonly taken: readonly number[];
}

function parseRanges(list: string): PortRange[] {
  return [...list.matchAll(/(\d+)(?:-(\d+))?/g)].map(([, first, last]) => ({
    first: Number(first),
    last: Number(last ?? first),
  }));
}

/** The longest run of free ports above the ephemeral range, or from 61000 if that range goes higher. */
export function chooseMasqueradePorts({
  own,
  listening,
  ephemeral = '',
  reserved = '',
}: NodePorts): MasqueradePorts {
  const aboveEphemeral = (parseRanges(ephemeral)[1]?.last ?? LAST_PORT) + 1;
  const lowest = Math.max(ABOVE_NODE_PORTS, Math.min(aboveEphemeral, ABOVE_DEFAULT_EPHEMERAL));
  const taken = [...new Set([...own, ...listening.filter((port) => port >= lowest)])].sort((a, b) => a - b);
  const closed = [
    ...parseRanges(reserved),
    ...[...taken, LAST_PORT + 1].map((port) => ({ first: port, last: port })),
  ];
  let range: PortRange | undefined;
  let first = lowest;
  for (const next of closed.sort((a, b) => a.first - b.first)) {
    if (next.first - first > portCount(range)) range = { first, last: next.first - 1 };
    first = Math.max(first, next.last + 1);
  }
  return { range, taken };
}

export function portCount(range: PortRange | undefined): number {
  return range ? range.last - range.first + 1 : 0;
}
