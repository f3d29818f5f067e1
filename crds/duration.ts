const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Reads a duration that the schema has accepted. It has its own file so that workers need not load zod. */
export function milliseconds(text: string): number {
  return [...text.matchAll(/(\d+)(ms|s|m|h)/g)].reduce((sum, [, n, unit]) => sum + +n! * UNITS[unit!]!, 0);
}
