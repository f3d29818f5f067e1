import { costOfFlow, STANDARD_LOAD, type Scenario } from '../bench.js';
import { EARLIER, OURS, type Contender } from '../contenders.js';
import type { Figure } from '../figures.js';
import { DIRECTIONS, type Direction, type LoadGenerator } from '../load-generator.js';
import { cpuDuring } from '../process-usage.js';

/** Gives nanoseconds of the proxy's CPU for each byte delivered. */
type Measure = (
  generator: LoadGenerator,
  proxy: Contender,
  direction: Direction,
  seconds: number,
) => Promise<number>;

const capsules: Measure = async (generator, { dial, pid }, direction, seconds) => {
  const group = await generator.open({ ...dial, version: '2' }, { connections: 4 });
  const { microseconds } = await costOfFlow(generator, pid, { ...STANDARD_LOAD, group, direction }, seconds);
  await generator.close(group);
  return (1000 * microseconds) / STANDARD_LOAD.size;
};

const tcp =
  (version: '3' | '2' | '1.1'): Measure =>
  async (generator, { dial, pid }, direction, seconds) => {
    const [cpu, bytes] = await cpuDuring(pid, () =>
      generator.transfer({ ...dial, version }, direction, seconds),
    );
    return (1e9 * cpu) / bytes;
  };

const CASES = {
  'capsules over HTTP/2': capsules,
  'TCP over HTTP/3': tcp('3'),
  'TCP over HTTP/2': tcp('2'),
  'TCP over HTTP/1.1': tcp('1.1'),
};

export const streams: Scenario = {
  name: 'streams',
  title: 'CPU for each byte of capsules and TCP',
  seconds: 1,
  async run(bench) {
    const { contenders, generator } = await bench.arrange(OURS, EARLIER, 'envoy');
    const figures: Figure[] = [];
    for (const [kind, measure] of Object.entries(CASES)) {
      for (const [direction, way] of DIRECTIONS) {
        const name = `${kind}, ${way}`;
        if (!bench.wants(name)) continue;
        for (const contender of contenders) await measure(generator, contender, direction, 0.5); // Warms up.
        const { cost } = await bench.rounds(contenders, async (contender) => ({
          cost: await measure(generator, contender, direction, bench.seconds),
        }));
        const goal = { bound: 'at most' as const, value: 1.5, versus: ['envoy'] };
        figures.push({ name: `${name}: ns a byte`, samples: cost, subject: OURS, goal });
      }
    }
    return [figures];
  },
};
