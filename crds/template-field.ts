/**
 * The path of a URI template (RFC 9298 section 2, RFC 9484 section 3), checked by regular expressions that
 * zod and the API server both run. They refuse nothing that the proxy's own parser takes.
 */
import { z } from 'zod';
import { rules } from './fields.js';

interface Check {
  readonly pattern: string;
  /** Whether a good template matches. */
  readonly wanted: boolean;
  readonly message: string;
}

const ESCAPE = '%[0-9A-Fa-f]{2}';
const NAME = `(\\w|${ESCAPE})([.]?(\\w|${ESCAPE}))*`;
const variable = (name: string): string => `[{][?&]?([^{}]*,)?${name}[,}]`;

const SYNTAX: Check[] = [
  {
    pattern: `^([^{}"<>\\\\^\`|#%]|${ESCAPE}|[{][?&]?${NAME}(,${NAME})*[}])*$`,
    wanted: true,
    message: 'must have its variables as {name}, {?name} or {&name}, and percent-encode any of "<>\\^`|#%',
  },
  { pattern: '[}][{][^?&]', wanted: false, message: 'needs something between two variables' },
  {
    pattern: '[?].*[{][?]|^[^?]*[{]&',
    wanted: false,
    message: 'must begin its query with "?" or {?name}, and continue it with {&name}',
  },
];

function templateField(required: string[], optional: string[]): z.ZodString {
  const checks: Check[] = [
    ...SYNTAX,
    ...required.map((name) => ({
      pattern: variable(name),
      wanted: true,
      message: `must contain the variable ${name}`,
    })),
    ...[...required, ...optional].map((name) => ({
      pattern: `${variable(name)}.*${variable(name)}|[{][?&]?([^{}]*,)?${name},([^{}]*,)?${name}[,}]`,
      wanted: false,
      message: `has the variable ${name} twice`,
    })),
  ];
  const forApiServer = checks.map(({ pattern, wanted, message }) => ({
    rule: `${wanted ? '' : '!'}self.matches(r'${pattern}')`,
    message,
  }));
  return z
    .string()
    .max(512)
    .regex(/^\/[!-~]*$/, 'must be a path that starts with "/", in ASCII')
    .superRefine((text, context) => {
      const failed = checks.find(({ pattern, wanted }) => new RegExp(pattern).test(text) !== wanted);
      if (failed) context.addIssue({ code: 'custom', message: `the URI template ${failed.message}` });
    })
    .meta(rules(...forApiServer));
}

export const udpTemplate = templateField(['target_host', 'target_port'], []);
export const ipTemplate = templateField([], ['target', 'ipproto']);
