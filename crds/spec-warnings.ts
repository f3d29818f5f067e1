/** Warnings for the parts of a valid spec that may not do what was meant, each saying what it does. Pure. */
import { parsePortRange } from './fields.js';
import type { MasqueProxySpec, Selector } from './masque-proxy.js';
import { type FieldPath, type FieldProblem, formatPath } from './schema-errors.js';
import { readSelector } from './selectors.js';

const FIRST_UNPRIVILEGED_PORT = 1024;

/** Each path begins with `spec`. */
export function specOddities({ targets, priorities, limits, boundUDP }: MasqueProxySpec): FieldProblem[] {
  const found: FieldProblem[] = [];
  const check = (selector: Selector, denying: boolean, ...rule: FieldPath): void => {
    readSelector(selector, denying, (path, message) =>
      found.push({ path: ['spec', ...rule, ...path], message }),
    );
  };
  targets.forEach((rule, index) => check(rule, rule.action === 'Deny', 'targets', index));
  priorities.rules.forEach((rule, index) => check(rule, false, 'priorities', 'rules', index));
  limits.perIdentity.forEach((entry, index) => check(entry, false, 'limits', 'perIdentity', index));
  if (boundUDP.enabled && parsePortRange(boundUDP.ports)[0] < FIRST_UNPRIVILEGED_PORT) {
    const message = 'has ports below 1024, so a client can pass for a service of the node, such as DNS';
    found.push({ path: ['spec', 'boundUDP', 'ports'], message });
  }
  return found;
}

/** Such as `spec.targets[0].identities: is empty, so the rule matches nothing; ...`. */
export function specWarnings(spec: MasqueProxySpec): string[] {
  return specOddities(spec).map(({ path, message }) => `${formatPath(path)}: ${message}`);
}
