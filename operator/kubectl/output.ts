/** Prints as kubectl does. Much of the text comes from clients, so all of it is made safe for a terminal. */
import { stringify } from 'yaml';
import { formatTable, printable, printableJson } from '../../dataplane/base/terminal-text.js';

export interface OutputFlags {
  readonly output?: 'json' | 'yaml' | 'wide';
  readonly allNamespaces?: boolean;
}

/** Its message says what failed and what to do next. */
export class PluginError extends Error {}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export function warn(message: string): void {
  process.stderr.write(`${printable(message)}\n`);
}

export interface Column<Row> {
  readonly header: string;
  readonly cell: (row: Row) => string | number | boolean | undefined;
  /** Shown only with `-o wide`. */
  readonly wide?: boolean;
}

export function table<Row>(
  columns: readonly Column<Row>[],
  rows: readonly Row[],
  flags: OutputFlags,
): string {
  const shown = columns.filter(({ wide }) => !wide || flags.output === 'wide');
  const cells = rows.map((row) => shown.map(({ cell }) => String(cell(row) ?? '') || '<none>'));
  return formatTable([shown.map(({ header }) => header), ...cells]);
}

export function namespaceColumn({ allNamespaces }: OutputFlags): Column<{ namespace: string }>[] {
  return allNamespaces ? [{ header: 'NAMESPACE', cell: (row) => row.namespace }] : [];
}

/** Writes a string with control characters in JSON's syntax, because YAML has escapes only in double quotes. */
function printableYaml(value: unknown): string {
  const tag = {
    tag: 'tag:yaml.org,2002:str',
    default: true,
    identify: (text: unknown) =>
      typeof text === 'string' && text.split('\n').some((line) => printable(line) !== line),
    resolve: (text: string) => text,
    stringify: (node: { value?: unknown }) => printable(JSON.stringify(node.value)),
  };
  return stringify(value, {
    customTags: (tags) => [tag, ...tags],
    lineWidth: 0,
    aliasDuplicateObjects: false,
  });
}

export function serialize(value: unknown, format: 'json' | 'yaml'): string {
  return format === 'json' ? printableJson(value) : printableYaml(value);
}

const TIME_UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['m', 60],
] as const;

/** A duration in the largest unit that fits twice, such as `90s` or `2m`. */
export function span(ms: number): string {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  const [unit, size] = TIME_UNITS.find(([, size]) => seconds >= 2 * size) ?? ['s', 1];
  return `${Math.floor(seconds / size)}${unit}`;
}

export function age(timestamp: string): string {
  return span(Date.now() - Date.parse(timestamp));
}

export function quantity(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return power === 0 ? String(bytes) : `${(bytes / 1024 ** power).toFixed(1)}${' KMGT'[power]}i`;
}
