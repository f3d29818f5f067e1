/** What a scenario measures, how it is judged, and its form in Markdown. */

export interface Goal {
  bound: 'at most' | 'at least';
  value: number;
  /** With it, `value` is a ratio to the best of these columns. */
  versus?: string[];
}

export interface Figure {
  name: string;
  /** One number for each round, by column. The goal is about `subject`. */
  samples: Record<string, number[]>;
  subject: string;
  goal?: Goal;
  note?: string;
}

export interface Verdict {
  ratio?: number;
  /** Left out when there is no goal, or when a column that it needs was not run. */
  holds?: boolean;
}

export function median(samples: number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

/** The sample that this share of the others does not exceed. Infinite without samples, so that it meets no limit. */
export function quantile(samples: number[], share: number): number {
  return samples.toSorted((a, b) => a - b)[Math.floor(share * (samples.length - 1))] ?? Infinity;
}

export function judge({ samples, subject, goal }: Figure): Verdict {
  const own = samples[subject];
  if (!goal || !own) return {};
  const atMost = goal.bound === 'at most';
  const meets = (value: number) => (atMost ? value <= goal.value : value >= goal.value);
  if (!goal.versus) return { holds: meets(median(own)) };
  const peers = goal.versus.flatMap((column) => (samples[column] ? [median(samples[column])] : []));
  if (peers.length === 0) return {};
  const ratio = median(own) / (atMost ? Math.min(...peers) : Math.max(...peers));
  return peers.length < goal.versus.length ? { ratio } : { ratio, holds: meets(ratio) };
}

const digits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3, maximumFractionDigits: 3 });
export const formatNumber = (value: number) => digits.format(value);

function cell(samples: number[] | undefined): string {
  if (!samples) return '';
  const [middle, least, most] = [median(samples), Math.min(...samples), Math.max(...samples)].map(
    formatNumber,
  );
  return least === most ? middle! : `${middle} (${least}–${most})`;
}

export function markdownTable(figures: Figure[]): string {
  const names = [...new Set(figures.flatMap((figure) => Object.keys(figure.samples)))];
  const columns: [string, (figure: Figure & Verdict) => string][] = [
    ['', ({ name }) => name],
    ...names.map((name): [string, (figure: Figure) => string] => [
      name,
      ({ samples }) => cell(samples[name]),
    ]),
    ['Ratio', ({ ratio }) => (ratio === undefined ? '' : formatNumber(ratio))],
    ['Goal', ({ goal }) => (goal ? `${goal.versus ? 'ratio ' : ''}${goal.bound} ${goal.value}` : '')],
    ['Holds', ({ holds }) => (holds === undefined ? '' : holds ? 'yes' : '**no**')],
    ['Note', ({ note }) => note ?? ''],
  ];
  const rows = figures.map((figure) => ({ ...figure, ...judge(figure) }));
  const used = columns.filter(([, read]) => rows.some(read));
  const line = (cells: string[]) => `| ${cells.join(' | ')} |`;
  return [
    line(used.map(([heading]) => heading)),
    `|${used.map(() => '---').join('|')}|`,
    ...rows.map((row) => line(used.map(([, read]) => read(row)))),
  ].join('\n');
}
