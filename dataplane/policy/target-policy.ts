/**
 * Decides which targets a principal may reach. The folder is pure, so any thread can use it.
 *
 * The main thread calls `compileRules` on the manifest's rules and hands the result to `TargetPolicy.update`,
 * as it does the node's and the cluster's addresses. `allows` then judges one target, and `filterFor` gives the
 * filter that judges a tunnel's packets. Workers make the same filters from a copy of `snapshot`.
 */
import { addressToBytes, parseCidr, type Address } from '../../crds/address.js';
import { parsePortRange, parseProtocol } from '../../crds/fields.js';
import type { Selector, TargetRule } from '../../crds/masque-proxy.js';
import { readSelector } from '../../crds/selectors.js';
import { NO_PORT } from '../wire/ip/ip-packet.js';
import { compilePatterns } from './patterns.js';
import type { Principal } from './principal.js';
import { normalIdentity, type CompiledSelector, type Target } from './selector.js';
import { TargetFilters, type CompiledRule, type PolicySnapshot, type TargetFilter } from './target-filter.js';

/** A rule matches what any of the results does. A Deny rule takes an identity in any case. */
export function compileSelectors(written: Selector, denying = false): CompiledSelector[] {
  const normal = denying ? (identity: string): string => identity.toLowerCase() : normalIdentity;
  return readSelector(written, denying).map(({ identities, hosts, cidrs, ports, protocols }) => ({
    identities: identities && compilePatterns(identities.map(normal)),
    anyCase: denying,
    hosts: hosts && compilePatterns(hosts),
    cidrs: cidrs?.map(parseCidr),
    ports: ports?.map(parsePortRange),
    protocols: protocols?.map(parseProtocol),
  }));
}

export function compileRules(rules: readonly TargetRule[]): CompiledRule[] {
  return rules.flatMap((rule) => {
    const allow = rule.action === 'Allow';
    return compileSelectors(rule, !allow).map((selector) => ({ ...selector, allow }));
  });
}

export class TargetPolicy {
  private current: PolicySnapshot = { rules: [], nodeCidrs: [], clientCidrs: [], adminPort: 0 };
  private filters = new TargetFilters(this.current);
  private readonly listeners: (() => void)[] = [];

  get snapshot(): PolicySnapshot {
    return this.current;
  }

  update(change: Partial<PolicySnapshot>): void {
    this.current = { ...this.current, ...change };
    this.filters = new TargetFilters(this.current);
    for (const listener of this.listeners) listener();
  }

  /** `listener` runs after each update, so that open tunnels can be judged again. */
  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  allows(target: Target & { readonly address: Address; readonly protocol: number }): boolean {
    const { principal, host, address, protocol, port = NO_PORT } = target;
    return this.filterFor(principal, host).allows(
      address.version,
      addressToBytes(address),
      0,
      protocol,
      port,
    );
  }

  filterFor(principal: Principal, host?: string): TargetFilter {
    return this.filters.for(principal, host);
  }
}
