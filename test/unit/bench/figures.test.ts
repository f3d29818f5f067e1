import { expect, it } from 'vitest';
import { compareWith, judge, markdownTable, median, quantile, type Figure } from '../../bench/figures.js';

const samples = { ours: [2, 9, 3], slow: [20, 20, 20], fast: [9, 10, 11] };
const figure = (goal: Figure['goal']): Figure => ({ name: 'cost', samples, subject: 'ours', goal });

it('takes the median of odd and even counts', () => {
  expect([median([5, 1, 30]), median([4, 10, 1, 2])]).toEqual([5, 3]);
});

it('takes a quantile from the samples, and an infinite one from none', () => {
  const descending = Array.from({ length: 201 }, (_, index) => 200 - index);
  expect([0, 0.5, 0.99, 1].map((share) => quantile(descending, share))).toEqual([0, 100, 198, 200]);
  expect(quantile([], 0.99)).toBe(Infinity);
});

it('compares with the better peer, which depends on the bound', () => {
  const versus = ['slow', 'fast'];
  expect(judge(figure({ bound: 'at most', value: 0.25, versus }))).toEqual({ ratio: 0.3, holds: false });
  expect(judge(figure({ bound: 'at least', value: 0.1, versus }))).toEqual({ ratio: 0.15, holds: true });
});

it('passes no verdict when a peer was left out', () => {
  expect(judge(figure({ bound: 'at most', value: 1, versus: ['slow', 'absent'] }))).toEqual({ ratio: 0.15 });
});

it('prints the median, the spread and the verdict, and no empty column', () => {
  expect(markdownTable([figure({ bound: 'at most', value: 2 })]).split('\n')).toEqual([
    '|  | ours | slow | fast | Goal | Holds |',
    '|---|---|---|---|---|---|',
    '| cost | 3 (2–9) | 20 | 10 (9–11) | at most 2 | **no** |',
  ]);
});

it('gives the ratio of a cost that has no goal, and no verdict', () => {
  expect(judge({ ...figure(undefined), versus: ['slow', 'fast'] })).toEqual({ ratio: 0.3 });
});

it('compares with an earlier commit round by round', () => {
  const compared = compareWith('earlier', [
    {
      name: 'cost',
      samples: { ours: [2, 9, 6], earlier: [4, 6, 5], peer: [1, 1, 1] },
      subject: 'ours',
      mustNotRise: true,
    },
    { name: 'loss', samples: { ours: [1, 1, 1], earlier: [0, 2, 2] }, subject: 'ours' },
    figure(undefined),
  ]);
  expect(markdownTable(compared).split('\n')).toEqual([
    '|  | ours | earlier | ours ÷ earlier | Goal | Holds |',
    '|---|---|---|---|---|---|',
    '| cost | 6 (2–9) | 5 (4–6) | 1.2 (0.5–1.5) | at most 1 | **no** |',
    '| loss | 1 | 2 (0–2) |  |  |  |',
  ]);
});
