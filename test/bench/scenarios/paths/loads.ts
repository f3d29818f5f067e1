/** The loads of `paths`. None sends a priority. */
import { quantile } from '../../figures.js';
import {
  SAMPLES_PER_SECOND,
  type Dial,
  type Direction,
  type Flow,
  type FlowResult,
} from '../../load-generator.js';
import type { Entrant } from './entrants.js';

type Load = Omit<Flow, 'group'>;

const SIZE = 1100;
export const WARM_UP_SECONDS = 2;

export const callOf = (direction: Direction): Load => ({
  direction,
  size: 200,
  rate: 100,
  burst: 1,
  timed: true,
});
export const streamOf = (mbit: number): Load => ({
  direction: 'to_client',
  size: SIZE,
  rate: (mbit * 125_000) / SIZE,
  burst: 1,
  timed: true,
});
export const DOWNLOAD: Load = { ...streamOf(35), burst: 4, timed: false };

/** Runs each load in a UDP tunnel of its own, all on one connection. */
export async function runUdp(
  { generator, dial }: Entrant,
  loads: Load[],
  seconds: number,
  more: Partial<Dial> = {},
) {
  const groups: string[] = [];
  while (groups.length < loads.length)
    groups.push(await generator.open({ ...dial, ...more }, { beside: groups[0] }));
  const flows = loads.map((load, i) => ({ ...load, group: groups[i]! }));
  const results = await generator.run(flows, { warmUp: WARM_UP_SECONDS, seconds });
  for (const group of groups) await generator.close(group);
  return results.map((result, i) => summarise(result, loads[i]!.size, seconds));
}

function summarise({ sent, delivered, arrived, delaysMs = [] }: FlowResult, size: number, seconds: number) {
  return {
    delay: quantile(delaysMs, 0.99),
    loss: 100 * (1 - delivered / sent),
    arrive: (100 * delivered) / sent,
    mbit: (arrived * size) / seconds / 125_000,
  };
}

/** The rate of a transfer from one sample to another. */
export function mbitOf(arrived: number[], from: number, to = arrived.length - 1): number {
  return ((arrived[to]! - arrived[from]!) * SAMPLES_PER_SECOND) / (to - from) / 125_000;
}
