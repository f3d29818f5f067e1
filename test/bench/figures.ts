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
  /** For a cost that has no goal: the ratio to the least of these columns is still given. */
  versus?: string[];
  /** For a cost that must not exceed that of the commit that `--against` names. */
  mustNotRise?: boolean;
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

export function judge({ samples, subject, goal, versus = goal?.versus }: Figure): Verdict {
  const own = samples[subject];
  if (!own) return {};
  const atMost = goal?.bound !== 'at least';
  const verdict = (value: number): Verdict =>
    goal ? { holds: atMost ? value <= goal.value : value >= goal.value } : {};
  if (!versus) return verdict(median(own));
  const peers = versus.flatMap((column) => (samples[column] ? [median(samples[column])] : []));
  if (peers.length === 0) return {};
  const ratio = median(own) / (atMost ? Math.min(...peers) : Math.max(...peers));
  return peers.length < versus.length ? { ratio } : { ratio, ...verdict(ratio) };
}

export function withoutColumn(figure: Figure, column: string): Figure {
  const others = Object.entries(figure.samples).filter(([name]) => name !== column);
  return { ...figure, samples: Object.fromEntries(others) };
}

/**
 * Sets each figure's subject beside the column `earlier`. The ratio is taken within each round, where both
 * met the machine at much the same pace. A figure that is zero in some round, such as loss, has no ratio.
 */
export function compareWith(earlier: string, figures: Figure[]): Figure[] {
  return figures.flatMap(({ name, samples, subject, mustNotRise }): Figure[] => {
    const [now, before] = [samples[subject], samples[earlier]];
    if (!now || !before) return [];
    const ratio = `${subject} ÷ ${earlier}`;
    const compared = { [subject]: now, [earlier]: before };
    if (before.every((value) => value > 0)) compared[ratio] = now.map((value, i) => value / before[i]!);
    const goal: Goal | undefined = mustNotRise ? { bound: 'at most', value: 1 } : undefined;
    return [{ name, samples: compared, subject: ratio, goal }];
  });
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
