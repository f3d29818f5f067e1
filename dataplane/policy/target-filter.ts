/** The target policy in the form that judges packets. Pure, and the same in every thread. */
import type { Cidr, IpVersion } from '../../crds/address.js';
import { AddressSet } from '../base/address-set.js';
import { ANY_PORT, NO_PORT, PORT_PROTOCOLS } from '../wire/ip/ip-packet.js';
import { GroupIndex } from './group-index.js';
import { type Principal, principalKey } from './principal.js';
import { inPortRanges, requestTest, type CompiledSelector } from './selector.js';
import { GLOBAL, GUARDED, KNOWN_CLUSTER_RANGES, LOOPBACK, UNSPECIFIED } from './special-addresses.js';
import { unwrap } from './wrapped-address.js';

export interface Decision {
  readonly allow: boolean;
  /** The rule's name, its place such as `targets[2]`, or one of `BUILT_IN`. */
  readonly rule: string;
}

export interface CompiledRule extends CompiledSelector, Decision {}

/** What decides where no written rule does. A rule's name cannot have parentheses. */
export const BUILT_IN = {
  unspecified: { allow: false, rule: '(unspecified-address)' },
  adminPort: { allow: false, rule: '(admin-port)' },
  global: { allow: true, rule: '(default)' },
  closed: { allow: false, rule: '(default)' },
} as const satisfies Record<string, Decision>;

/** An address at which the node receives packets. */
export interface NodeCidr extends Cidr {
  /** The interface that holds it. */
  readonly device?: string;
}

/** Everything that a verdict depends on. */
export interface PolicySnapshot {
  readonly rules: readonly CompiledRule[];
  readonly nodeCidrs: readonly NodeCidr[];
  /** The cluster's nodes, pods and Services. Like private addresses, they are closed until a rule opens them. */
  readonly clusterCidrs?: readonly Cidr[];
  readonly clientCidrs: readonly Cidr[];
  readonly adminPort: number;
}

interface Rule extends CompiledRule {
  readonly addresses: AddressSet;
}

/** In IPVS mode, kube-proxy binds the address of every Service to this interface. */
const SERVICE_DEVICE = 'kube-ipvs0';

/** Stands for the protocols that no rule names. */
export const OTHER_PROTOCOLS = -1;

const TCP = 6;
const inner = Buffer.alloc(4);

function appliesTo(rule: Rule, protocol: number, port: number): boolean {
  if (rule.protocols && !rule.protocols.includes(protocol)) return false;
  if (!rule.ports) return true;
  return port === ANY_PORT ? rule.allow : inPortRanges(rule.ports, port);
}

/** What a run of rules opens, and what it leaves to no later rule. Halving keeps the cost near linear. */
function combine(rules: readonly Rule[]): { open: AddressSet; decided: AddressSet } {
  if (rules.length <= 1) {
    const decided = rules[0]?.addresses ?? AddressSet.NONE;
    return { open: rules[0]?.allow ? decided : AddressSet.NONE, decided };
  }
  const half = rules.length >>> 1;
  const [earlier, later] = [combine(rules.slice(0, half)), combine(rules.slice(half))];
  return {
    open: earlier.open.union(later.open.minus(earlier.decided)),
    decided: earlier.decided.union(later.decided),
  };
}

/** The rules that select one principal and host name, ending with the default policy. */
export class TargetFilter {
  /** By the rules that apply, which most protocols have in common. */
  private readonly reachableByRules = new Map<string, AddressSet>();

  constructor(private readonly rules: readonly Rule[]) {}

  allows(version: IpVersion, bytes: Buffer, at: number, protocol: number, port: number): boolean {
    return this.decide(version, bytes, at, protocol, port).allow;
  }

  /** Judges the address at `at`, and allocates nothing. */
  decide(version: IpVersion, bytes: Buffer, at: number, protocol: number, port: number): Decision {
    const wrapping = version === 6 ? unwrap(bytes, at, inner) : 'none';
    if (wrapping === 'none') return this.firstMatch(version, bytes, at, protocol, port) ?? BUILT_IN.closed;
    const ofInner = this.firstMatch(4, inner, 0, protocol, port) ?? BUILT_IN.closed;
    if (!ofInner.allow || wrapping === 'mapped') return ofInner;
    const rule = this.firstMatch(version, bytes, at, protocol, port);
    // The IPv4 address has decided; the NAT64 prefix counts only where a rule denies it by its CIDR.
    if (wrapping === 'translated') return rule?.cidrs && !rule.allow ? rule : ofInner;
    return rule ?? BUILT_IN.closed;
  }

  /** The addresses at which some port of this protocol is open. Wrapped ones may yet be refused. */
  reachable(protocol: number): AddressSet {
    const port = PORT_PROTOCOLS.includes(protocol) ? ANY_PORT : NO_PORT;
    const applying = this.rules.map((rule) => appliesTo(rule, protocol, port));
    const key = applying.map(Number).join('');
    let open = this.reachableByRules.get(key);
    if (!open) {
      ({ open } = combine(this.rules.filter((_, index) => applying[index])));
      this.reachableByRules.set(key, open);
    }
    return open;
  }

  /** What is to blame where nothing at all is open for a protocol, or for any. */
  closingRule(protocol = OTHER_PROTOCOLS): Decision {
    const closes = (rule: Rule): boolean =>
      rule.addresses === AddressSet.ALL && appliesTo(rule, protocol, NO_PORT);
    return this.rules.find((rule) => !rule.allow && closes(rule)) ?? BUILT_IN.closed;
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

/** Clients choose host names, and so how many combinations of rules are asked for. A full cache is emptied. */
const MAX_CACHED_FILTERS = 256;

/** Tunnels of one principal and host share one pass over the rules. A full cache is emptied. */
const MAX_CACHED_REQUESTS = 4096;

/**
 * A broad Allow rule is written with other people's hosts in mind. So it passes over the guarded addresses
 * (the node's own, loopback, link-local, multicast, other clients), unless one of its CIDRs lies wholly
 * inside such a range.
 *
 * A Service's address that is bound on the node leads, at other ports, to the node itself. So it is guarded
 * too, but also opens to a CIDR that holds no address of the node's own, as the Service range never does.
 */
class Guard {
  readonly all: AddressSet;
  /** Every address at which the node receives packets. */
  readonly local: AddressSet;
  private readonly own: AddressSet;
  private readonly services: AddressSet;

  constructor({ nodeCidrs, clientCidrs }: PolicySnapshot) {
    this.own = AddressSet.of([...LOOPBACK, ...nodeCidrs.filter(({ device }) => device !== SERVICE_DEVICE)]);
    const bound = AddressSet.of(nodeCidrs.filter(({ device }) => device === SERVICE_DEVICE));
    const others = AddressSet.of([...GUARDED, ...clientCidrs]).union(this.own);
    this.services = bound.minus(others);
    this.local = this.own.union(bound);
    this.all = others.union(bound);
  }

  /** The guarded addresses that an Allow rule with these CIDRs opens. */
  openedBy(cidrs: readonly Cidr[]): AddressSet {
    const touching = cidrs.filter((cidr) => this.all.overlaps(cidr));
    const named = AddressSet.of(touching.filter((cidr) => this.all.encloses(cidr)));
    const besideNode = AddressSet.of(touching.filter((cidr) => !this.own.overlaps(cidr)));
    return named.union(besideNode.intersect(this.services));
  }
}

/** The node's addresses that some rule opens, which its firewall must let through from clients. */
export function openedOnNode(snapshot: PolicySnapshot): AddressSet {
  const listed = snapshot.rules.flatMap(({ allow, cidrs }) => (allow && cidrs) || []);
  return new Guard(snapshot).openedBy(listed).intersect(AddressSet.of(snapshot.nodeCidrs));
}

/** Cheap to make, because a worker forwards nothing meanwhile: a rule's addresses are worked out on first use. */
export class TargetFilters {
  private readonly guard: Guard;
  private readonly before: readonly Rule[];
  private readonly fallback: Rule;
  private readonly prepared: (Rule | undefined)[] = [];
  private readonly byRules = new Map<string, TargetFilter>();
  private readonly byRequest = new Map<string, TargetFilter>();
  private readonly keys = new WeakMap<Principal, string>();
  private readonly byGroup: GroupIndex;

  constructor(private readonly snapshot: PolicySnapshot) {
    const { clusterCidrs = [], adminPort } = snapshot;
    this.byGroup = new GroupIndex(snapshot.rules);
    this.guard = new Guard(snapshot);
    this.before = [
      { ...BUILT_IN.unspecified, addresses: UNSPECIFIED },
      {
        ...BUILT_IN.adminPort,
        addresses: this.guard.local,
        protocols: [TCP],
        ports: [[adminPort, adminPort]],
      },
    ];
    const cluster = AddressSet.of([...KNOWN_CLUSTER_RANGES, ...clusterCidrs]);
    this.fallback = { ...BUILT_IN.global, addresses: GLOBAL.minus(this.guard.all).minus(cluster) };
  }

  for(principal: Principal, host?: string): TargetFilter {
    // A host name has no space.
    const request = `${host ?? ''} ${this.keyOf(principal)}`;
    let filter = this.byRequest.get(request);
    if (!filter) {
      if (this.byRequest.size >= MAX_CACHED_REQUESTS) this.byRequest.clear();
      const selected = requestTest(principal, host);
      const candidates = this.byGroup.candidatesFor(principal);
      filter = this.filterOf(candidates.filter((index) => selected(this.snapshot.rules[index]!)));
      this.byRequest.set(request, filter);
    }
    return filter;
  }

  /** Leaves out the groups that no rule names, which can be kilobytes. */
  private keyOf(principal: Principal): string {
    let key = this.keys.get(principal);
    if (key === undefined) {
      key = principalKey({
        ...principal,
        groups: principal.groups.filter((each) => this.byGroup.names(each)),
      });
      this.keys.set(principal, key);
    }
    return key;
  }

  private filterOf(indexes: number[]): TargetFilter {
    const key = indexes.join();
    let filter = this.byRules.get(key);
    if (!filter) {
      if (this.byRules.size >= MAX_CACHED_FILTERS) {
        this.byRules.clear();
        this.byRequest.clear();
      }
      const rules = indexes.map(
        (index) => (this.prepared[index] ??= this.prepare(this.snapshot.rules[index]!)),
      );
      filter = new TargetFilter([...this.before, ...rules, this.fallback]);
      this.byRules.set(key, filter);
    }
    return filter;
  }

  private prepare({ allow, rule, cidrs, ports, protocols }: CompiledRule): Rule {
    const listed = cidrs ? AddressSet.of(cidrs) : AddressSet.ALL;
    const addresses = allow ? listed.minus(this.guard.all).union(this.guard.openedBy(cidrs ?? [])) : listed;
    return { allow, rule, cidrs, ports, protocols, addresses };
  }
}
