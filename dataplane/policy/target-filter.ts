/** The target policy in the form that judges packets. Pure, and the same in every thread. */
import { covers, type Cidr, type IpVersion } from '../../crds/address.js';
import { AddressSet } from './address-set.js';
import { inPortRanges, selectsRequest, type CompiledSelector } from './selector.js';
import { GLOBAL, GUARDED, LOOPBACK, UNSPECIFIED } from './special-addresses.js';
import { unwrap } from './wrapped-address.js';

/** The port of a protocol that has none. A rule with `ports` does not match it. */
export const NO_PORT = -1;
/** Asks whether some port could be allowed: for a route, or a fragment that is not the first. */
export const ANY_PORT = -2;

/** TCP, UDP, DCCP, SCTP and UDP-Lite begin with a source port and a destination port. */
export const PORT_PROTOCOLS: readonly number[] = [6, 17, 33, 132, 136];

export interface CompiledRule extends CompiledSelector {
  readonly allow: boolean;
}

/** Everything that a verdict depends on. */
export interface PolicySnapshot {
  readonly rules: readonly CompiledRule[];
  readonly nodeCidrs: readonly Cidr[];
  readonly clientCidrs: readonly Cidr[];
  readonly adminPort: number;
}

interface Rule extends CompiledRule {
  readonly addresses: AddressSet;
}

const TCP = 6;
const inner = Buffer.alloc(4);

function appliesTo(rule: Rule, protocol: number, port: number): boolean {
  if (rule.protocols && !rule.protocols.includes(protocol)) return false;
  if (!rule.ports) return true;
  return port === ANY_PORT ? rule.allow : inPortRanges(rule.ports, port);
}

/** The rules that select one identity and host name, ending with the default policy. */
export class TargetFilter {
  private readonly reachableByProtocol = new Map<number, AddressSet>();

  constructor(private readonly rules: readonly Rule[]) {}

  /** Judges the address at `at`, and allocates nothing. */
  allows(version: IpVersion, bytes: Buffer, at: number, protocol: number, port: number): boolean {
    const wrapping = version === 6 ? unwrap(bytes, at, inner) : 'none';
    if (wrapping !== 'none' && !this.firstMatch(4, inner, 0, protocol, port)?.allow) return false;
    if (wrapping === 'mapped') return true;
    const rule = this.firstMatch(version, bytes, at, protocol, port);
    // The IPv4 address has decided; the NAT64 prefix counts only where a rule denies it by its CIDR.
    if (wrapping === 'translated') return !rule || rule.allow || !rule.cidrs;
    return rule?.allow ?? false;
  }

  /** The addresses at which some port of this protocol is open. Wrapped ones may yet be refused. */
  reachable(protocol: number): AddressSet {
    let open = this.reachableByProtocol.get(protocol);
    if (!open) {
      const port = PORT_PROTOCOLS.includes(protocol) ? ANY_PORT : NO_PORT;
      open = this.rules
        .filter((rule) => appliesTo(rule, protocol, port))
        .reduceRight(
          (later, { allow, addresses }) => (allow ? later.union(addresses) : later.minus(addresses)),
          AddressSet.NONE,
        );
      this.reachableByProtocol.set(protocol, open);
    }
    return open;
  }

  /** The protocols that an Allow rule singles out, in order. */
  namedProtocols(): number[] {
    const named = this.rules
      .filter((rule) => rule.allow)
      .flatMap((rule) => rule.protocols ?? (rule.ports ? PORT_PROTOCOLS : []));
    return [...new Set(named)].sort((a, b) => a - b);
  }

  private firstMatch(
    version: IpVersion,
    bytes: Buffer,
    at: number,
    protocol: number,
    port: number,
  ): Rule | undefined {
    for (let i = 0; i < this.rules.length; i++) {
      const rule = this.rules[i]!;
      if (appliesTo(rule, protocol, port) && rule.addresses.has(version, bytes, at)) return rule;
    }
    return undefined;
  }
}

/** Clients choose host names, and so how many combinations of rules are asked for. Past it, start afresh. */
const MAX_CACHED_FILTERS = 256;

/**
 * A broad Allow rule is written with other people's hosts in mind. So it passes over the guarded addresses
 * (the node's own, loopback, link-local, multicast, other clients), unless one of its CIDRs lies wholly
 * inside such a range. The admin port is closed whatever the rules say.
 */
export class TargetFilters {
  private readonly rules: readonly Rule[];
  private readonly cache = new Map<string, TargetFilter>();

  constructor({ rules, nodeCidrs, clientCidrs, adminPort }: PolicySnapshot) {
    const guardedCidrs = [...GUARDED, ...nodeCidrs, ...clientCidrs];
    const guarded = AddressSet.of(guardedCidrs);
    const addressesOf = ({ allow, cidrs }: CompiledRule): AddressSet => {
      const listed = cidrs ? AddressSet.of(cidrs) : AddressSet.ALL;
      if (!allow) return listed;
      const named = cidrs?.filter((cidr) => guardedCidrs.some((range) => covers(range, cidr))) ?? [];
      return listed.minus(guarded).union(AddressSet.of(named));
    };
    const node = AddressSet.of([...LOOPBACK, ...nodeCidrs]);
    this.rules = [
      { allow: false, addresses: UNSPECIFIED },
      { allow: false, addresses: node, protocols: [TCP], ports: [[adminPort, adminPort]] },
      ...rules.map((rule) => ({ ...rule, addresses: addressesOf(rule) })),
      { allow: true, addresses: GLOBAL.minus(guarded) },
    ];
  }

  for(identity: string, host?: string): TargetFilter {
    const selected = this.rules.map((rule) => selectsRequest(rule, identity, host));
    const key = selected.map(Number).join('');
    let filter = this.cache.get(key);
    if (!filter) {
      if (this.cache.size >= MAX_CACHED_FILTERS) this.cache.clear();
      filter = new TargetFilter(this.rules.filter((_, index) => selected[index]));
      this.cache.set(key, filter);
    }
    return filter;
  }
}
