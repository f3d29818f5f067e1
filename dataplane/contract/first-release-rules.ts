/**
 * Rewrites target rules for a pod of the first release. It reads only the plain forms of crds/selectors.ts,
 * and takes an empty list to match nothing, even in a Deny rule.
 */
import { masqueProxySpec, type Selector, type TargetRule } from '../../crds/masque-proxy.js';
import { readSelector, SELECTOR_FIELDS } from '../../crds/selectors.js';

function withoutEmptied(rule: TargetRule): TargetRule {
  const emptied = SELECTOR_FIELDS.filter((field) => rule.action === 'Deny' && rule[field]?.length === 0);
  return { ...rule, ...Object.fromEntries(emptied.map((field) => [field, undefined])) };
}

/**
 * The same rules in plain forms, unless those would be more than the pod accepts. A wildcard in an identity
 * or in the middle of a name has no such form: there, it matches nothing.
 */
export function firstReleaseTargets(rules: readonly TargetRule[]): TargetRule[] {
  const plain = rules.flatMap(({ action, ...written }) =>
    readSelector(written, action === 'Deny').map((selector: Selector) => ({ action, ...selector })),
  );
  return masqueProxySpec.shape.targets.safeParse(plain).success ? plain : rules.map(withoutEmptied);
}
