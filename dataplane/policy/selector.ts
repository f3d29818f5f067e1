/** What a target rule or a priority rule applies to, as plain data that a worker can be sent. */
import { contains, type Address, type Cidr } from '../../crds/address.js';
import { unmap } from './wrapped-address.js';

export type PortRange = readonly [first: number, last: number];

/** A field that is left out matches everything; one that is given must match. */
export interface CompiledSelector {
  readonly identities?: readonly string[];
  /** In the form of `normalHost`. */
  readonly hosts?: readonly string[];
  readonly cidrs?: readonly Cidr[];
  readonly ports?: readonly PortRange[];
  readonly protocols?: readonly number[];
}

/** What is known of a tunnel. A selector that asks about something unknown does not match. */
export interface Target {
  readonly identity: string;
  /** The name that the client asked for, if it gave a name. */
  readonly host?: string;
  readonly address?: Address;
  readonly protocol?: number;
  readonly port?: number;
}

export function normalHost(host: string): string {
  return host.toLowerCase().replace(/\.$/, '');
}

/** `*.example.com` is every name below example.com, at any depth, and `*` is every name. */
function matchesHost(pattern: string, host: string): boolean {
  return pattern === '*' || (pattern.startsWith('*.') ? host.endsWith(pattern.slice(1)) : host === pattern);
}

export function inPortRanges(ranges: readonly PortRange[], port: number): boolean {
  for (let i = 0; i < ranges.length; i++) {
    if (port >= ranges[i]![0] && port <= ranges[i]![1]) return true;
  }
  return false;
}

/** The part of a selector that is the same for every packet of a tunnel. */
export function selectsRequest(selector: CompiledSelector, identity: string, host?: string): boolean {
  const { identities, hosts } = selector;
  if (identities && !identities.includes(identity)) return false;
  return !hosts || (host !== undefined && hosts.some((pattern) => matchesHost(pattern, normalHost(host))));
}

export function selects(selector: CompiledSelector, target: Target): boolean {
  const { cidrs, ports, protocols } = selector;
  const { port, protocol } = target;
  const address = cidrs && target.address && unmap(target.address);
  return (
    selectsRequest(selector, target.identity, target.host) &&
    (!cidrs || (address !== undefined && cidrs.some((cidr) => contains(cidr, address)))) &&
    (!ports || (port !== undefined && inPortRanges(ports, port))) &&
    (!protocols || (protocol !== undefined && protocols.includes(protocol)))
  );
}
