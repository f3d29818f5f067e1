/** Warnings for the ambiguous or empty selectors of a valid spec, each saying how it is interpreted. Pure. */
import type { MasqueProxySpec, Selector } from './masque-proxy.js';
import { type FieldPath, type FieldProblem, formatPath } from './schema-errors.js';
import { readSelector } from './selectors.js';

/** Each path begins with `spec`. */
export function specOddities({ targets, priorities, limits }: MasqueProxySpec): FieldProblem[] {
  const found: FieldProblem[] = [];
  const check = (selector: Selector, denying: boolean, ...rule: FieldPath): void => {
    readSelector(selector, denying, (path, message) =>
      found.push({ path: ['spec', ...rule, ...path], message }),
    );
  };
  targets.forEach((rule, index) => check(rule, rule.action === 'Deny', 'targets', index));
  priorities.rules.forEach((rule, index) => check(rule, false, 'priorities', 'rules', index));
  limits.perIdentity.forEach((entry, index) => check(entry, false, 'limits', 'perIdentity', index));
  return found;
}

/** Such as `spec.targets[0].identities: is empty, so the rule matches nothing; ...`. */
export function specWarnings(spec: MasqueProxySpec): string[] {
  return specOddities(spec).map(({ path, message }) => `${formatPath(path)}: ${message}`);
}
