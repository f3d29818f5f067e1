import { costOfFlow, STANDARD_LOAD, WARM_UP, type Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS } from '../contenders.js';
import type { Figure } from '../figures.js';
import { DIRECTIONS } from '../load-generator.js';

const GOALS = { to_client: 0.33, to_target: 0.4 };
/** A virtual machine's pace drifts by a fifth within seconds, which single turns would leave in the ratio. */
const TURNS = 4;

/** Four stock quic-go connections carry a steady load that every contender can bear. */
export const cpu: Scenario = {
  name: 'cpu',
  title: 'CPU for each packet',
  seconds: 2,
  async run(bench) {
    const { contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS, 'kernel');
    const figures: Figure[] = [];
    for (const [direction, name] of DIRECTIONS.filter(([, name]) => bench.wants(name))) {
      const entrants = [];
      for (const contender of contenders) {
        const group = await generator.open(contender.dial, { connections: 4 });
        const flow = { ...STANDARD_LOAD, group, direction };
        await generator.run([flow], WARM_UP);
        entrants.push({ ...contender, flow });
      }
      const { microseconds, lossPercent } = await bench.rounds(
        entrants,
        ({ pid, flow }) => costOfFlow(generator, pid, flow, bench.seconds),
        { turns: TURNS },
      );
      for (const { flow } of entrants) await generator.close(flow.group);
      const goal = { bound: 'at most' as const, value: GOALS[direction], versus: [...PEERS] };
      figures.push(
        { name: `µs a packet ${name}`, samples: microseconds, subject: OURS, goal },
        { name: `% lost ${name}`, samples: lossPercent, subject: OURS },
      );
    }
    return [figures];
  },
};
