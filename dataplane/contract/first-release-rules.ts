/**
 * Rewrites target rules for a pod of the first release, 0.1.0. Such a pod reads only the plain forms of
 * crds/selectors.ts, and takes an empty list to match nothing, even in a Deny rule.
 */
import { masqueProxySpec, type Selector, type TargetRule } from '../../crds/masque-proxy.js';
import { readSelector, SELECTOR_FIELDS } from '../../crds/selectors.js';

/** Drops a Deny's empty lists, so that those fields match everything, as they do on a current pod. */
function withoutEmptied(rule: TargetRule): TargetRule {
  const emptied = SELECTOR_FIELDS.filter((field) => rule.action === 'Deny' && rule[field]?.length === 0);
  return { ...rule, ...Object.fromEntries(emptied.map((field) => [field, undefined])) };
}

/**
 * The same rules in plain forms, unless those would be more than the pod accepts. A wildcard in an identity
 * or in the middle of a name has no plain form, and matches nothing on that pod, even in a Deny.
 */
export function firstReleaseTargets(rules: readonly TargetRule[]): TargetRule[] {
  const plain = rules.flatMap(({ action, ...written }) =>
    readSelector(written, action === 'Deny').map((selector: Selector) => ({ action, ...selector })),
  );
  return masqueProxySpec.shape.targets.safeParse(plain).success ? plain : rules.map(withoutEmptied);
}
