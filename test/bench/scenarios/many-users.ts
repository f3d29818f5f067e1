/** CPU for each packet when the packets belong to many users, and so seldom arrive together. */
import { cpuUnderLoad, WARM_UP, type Bench, type Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS } from '../contenders.js';
import type { Figure } from '../figures.js';
import {
  DIRECTIONS,
  type Dial,
  type Flow,
  type LoadGenerator,
  type ShortTunnels,
} from '../load-generator.js';
import { cpuDuring } from '../process-usage.js';

export interface Load {
  flows: Flow[];
  shortTunnels?: ShortTunnels;
}

const CALL = { packetsPerSecond: 50, size: 160 };
/** An answer is about the size of the acknowledgement that QUIC inside the tunnel would send. */
const DOWNLOADS = { direction: 'to_client', rate: 24_000, size: 1100, burst: 16, answerSize: 60 } as const;
/** A virtual machine's pace drifts within seconds, so a round is several short turns. */
const TURNS = 3;

/** Each call has a connection of its own, and its two directions are independent. */
export async function openCalls(generator: LoadGenerator, dial: Dial, connections = 150): Promise<Load> {
  const group = await generator.open(dial, { connections });
  const each = {
    group,
    rate: connections * CALL.packetsPerSecond,
    size: CALL.size,
    burst: 1,
    outOfStep: true,
  };
  return { flows: DIRECTIONS.map(([direction]) => ({ ...each, direction })) };
}

export async function openMixed(generator: LoadGenerator, dial: Dial): Promise<Load> {
  const downloads = { ...DOWNLOADS, group: await generator.open(dial, { connections: 8 }) };
  const { flows } = await openCalls(generator, dial, 20);
  const group = await generator.open(dial, { connections: 8, tunnels: 0 });
  return { flows: [downloads, ...flows], shortTunnels: { group, rate: 50 } };
}

async function measure(bench: Bench, open: typeof openMixed): Promise<Figure[][]> {
  const { contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS);
  const entrants = [];
  for (const contender of contenders) {
    const { flows, shortTunnels } = await open(generator, contender.dial);
    await generator.run(flows, { ...WARM_UP, shortTunnels });
    entrants.push({ ...contender, flows, shortTunnels });
  }
  const { microseconds, rate, lossPercent, generatorPercent } = await bench.rounds(
    entrants,
    async ({ pid, flows, shortTunnels }) => {
      const started = performance.now();
      const [generatorCpu, [cpu, results]] = await cpuDuring(generator.pid, () =>
        cpuUnderLoad(generator, pid, flows, { seconds: bench.seconds, shortTunnels }),
      );
      // A short tunnel's echo is two packets.
      const packets = (count: 'sent' | 'delivered'): number =>
        results.reduce((sum, result, i) => sum + result[count] * (i < flows.length ? 1 : 2), 0);
      return {
        microseconds: (1e6 * cpu) / packets('delivered'),
        rate: packets('delivered') / bench.seconds,
        lossPercent: 100 * (1 - packets('delivered') / packets('sent')),
        generatorPercent: (100 * generatorCpu) / ((performance.now() - started) / 1000),
      };
    },
    { turns: TURNS },
  );
  return [
    [
      { name: 'µs a packet', samples: microseconds, subject: OURS, versus: [...PEERS], mustNotRise: true },
      { name: 'packets a second', samples: rate, subject: OURS },
      { name: '% lost', samples: lossPercent, subject: OURS },
      { name: "% of the generator's core", samples: generatorPercent, subject: OURS },
    ],
  ];
}

export const calls: Scenario = {
  name: 'calls',
  title: '150 calls',
  seconds: 1,
  run: (bench) => measure(bench, openCalls),
};

export const mixed: Scenario = {
  name: 'mixed',
  title: 'Downloads, calls and short tunnels together',
  seconds: 1,
  run: (bench) => measure(bench, openMixed),
};
