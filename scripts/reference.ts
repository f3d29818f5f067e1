/** docs/reference.md: fields, condition reasons and metrics, from the source that defines them. */
import { CONDITIONS } from '../crds/conditions.js';
import { customResourceDefinitions } from '../crds/definitions.js';
import type { Schema } from '../crds/structural-schema.js';
import { PROXY_METRICS, type MetricDescription } from '../dataplane/telemetry/metric-catalogue.js';
import { OPERATOR_METRICS } from '../operator/metric-catalogue.js';

const code = (text: string): string => `\`${text}\``;

function table(headings: string[], rows: string[][]): string {
  const line = (cells: string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [line(headings), `|${'---|'.repeat(headings.length)}`, ...rows.map(line)].join('\n');
}

function typeOf(schema: Schema): string {
  const { type, items, minimum, maximum, enum: choices, additionalProperties } = schema;
  if (Array.isArray(choices)) return choices.map((choice) => code(String(choice))).join(', ');
  if (schema['x-kubernetes-int-or-string']) return 'integer or string';
  if (items) return `list of ${typeOf(items)}`;
  if (typeof additionalProperties === 'object') return `map of ${typeOf(additionalProperties)}`;
  if (typeof minimum !== 'number') return String(type);
  return typeof maximum === 'number' ? `${type}, ${minimum} to ${maximum}` : `${type}, at least ${minimum}`;
}

function defaultOf({ default: value }: Schema): string {
  if (value === undefined || typeof value === 'object') return '';
  return code(String(value));
}

function fieldRows(parent: Schema, path: string): string[][] {
  if (parent.items) return fieldRows(parent.items, `${path}[]`);
  return Object.entries(parent.properties ?? {}).flatMap(([name, schema]) => {
    const required = Array.isArray(parent.required) && parent.required.includes(name);
    const fallback = defaultOf(schema) || (required && path.startsWith('spec') ? 'required' : '');
    const row = [code(`${path}.${name}`), typeOf(schema), fallback, schema.description ?? ''];
    return [row, ...fieldRows(schema, `${path}.${name}`)];
  });
}

function resources(): string[] {
  return customResourceDefinitions().flatMap(({ spec: { group, names, scope, versions } }) => {
    const { name: version, schema } = versions[0]!;
    const { description, properties } = schema.openAPIV3Schema;
    const status = fieldRows(properties!.status!, 'status').map((row) => row.toSpliced(2, 1));
    return [
      `## ${names.kind}`,
      `${description} ${code(`${group}/${version}`)}; scope ${scope}; short name ${code(names.shortNames[0]!)}.`,
      table(['Field', 'Type', 'Default', 'Meaning'], fieldRows(properties!.spec!, 'spec')),
      table(['Field', 'Type', 'Meaning'], status),
    ];
  });
}

function conditions(): string[] {
  type Condition = { description: string; reasons: Record<string, string> };
  return Object.entries(CONDITIONS).flatMap(([kind, types]) =>
    Object.entries<Condition>(types).flatMap(([type, { description, reasons }]) => [
      `### ${kind}: ${type}`,
      description,
      table(
        ['Reason', 'Meaning'],
        Object.entries(reasons).map(([reason, meaning]) => [code(reason), meaning]),
      ),
    ]),
  );
}

function metrics(catalogue: readonly MetricDescription[]): string {
  const rows = catalogue.map(({ name, type, labels, help }) => [
    code(name),
    type,
    labels.map(code).join(', '),
    help,
  ]);
  return table(['Metric', 'Type', 'Labels', 'Meaning'], rows);
}

export function reference(): string {
  const blocks = [
    '# Reference',
    'The fields of each resource, the reasons of each condition, and every metric. `npm run generate` writes\nthis page from the source; edit that instead.',
    ...resources(),
    '## Conditions',
    ...conditions(),
    '## Metrics',
    'A scrape adds the labels `job`, `namespace` and `pod`, and to a proxy also `proxy` and `node`. See\n[monitoring](monitoring.md).',
    '### Proxy',
    metrics(PROXY_METRICS),
    '### Operator',
    metrics(OPERATOR_METRICS),
  ];
  return `${blocks.join('\n\n')}\n`;
}
