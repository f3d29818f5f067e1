import { costOfFlow, LEAD_IN_SECONDS, type Bench, type Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS, type Contender } from '../contenders.js';
import type { Figure } from '../figures.js';
import { DIRECTIONS, type Direction, type LoadGenerator } from '../load-generator.js';
import { cpuDuring } from '../process-usage.js';

const PROBE_SECONDS = 0.15;
const [LEAST_RATE, FIRST_RATE] = [5000, 25_000];
/** The search doubles the rate until it fails, then bisects to within 10%. */
const BISECTIONS = 3;
/** The share of a core past which a process cannot be expected to do more. */
const BUSY = 0.85;
const GENERATOR_HEAP = 2 ** 30;

interface Shape {
  size: number;
  connections: number;
  direction: Direction;
}

/** One contender's way to its limit under one shape of load. */
class Climb {
  readonly name: string;
  /** Whether the generator, rather than the proxy, was out of CPU at the lowest rate that failed. */
  generatorLimits = false;
  private rate = 0;
  private group = '';

  constructor(
    private readonly generator: LoadGenerator,
    private readonly contender: Contender,
    private readonly shape: Shape,
  ) {
    this.name = contender.name;
  }

  async search(): Promise<void> {
    await this.open();
    // One hiccup in so short a probe must not end the climb, so a near miss gets a second try.
    const carries = async (rate: number) => {
      const { share } = await this.probe(rate, PROBE_SECONDS);
      return share >= 0.99 || (share > 0.9 && (await this.probe(rate, PROBE_SECONDS)).share >= 0.99);
    };
    let [low, high] = [FIRST_RATE / 2, FIRST_RATE];
    while (await carries(high)) [low, high] = [high, 2 * high];
    for (let i = 0; i < BISECTIONS; i++) {
      const middle = Math.sqrt(low * high);
      if (await carries(middle)) low = middle;
      else high = middle;
    }
    this.rate = low;
  }

  /** A round that loses 1% does not count: the load comes down, for the later rounds too. */
  async measure(seconds: number) {
    for (; this.rate > LEAST_RATE; this.rate *= 0.88) {
      const { share, ...result } = await this.probe(this.rate, seconds);
      if (share >= 0.99) return result;
    }
    throw new Error(`even ${LEAST_RATE} packets a second lose 1%; is the machine busy?`);
  }

  close(): Promise<void> {
    return this.generator.close(this.group);
  }

  private flow(rate: number) {
    return { ...this.shape, group: this.group, burst: 16, rate };
  }

  private async open(): Promise<void> {
    this.group = await this.generator.open({ ...this.contender.dial, offload: true }, this.shape);
    await this.generator.run([this.flow(FIRST_RATE)], { seconds: PROBE_SECONDS });
  }

  /** What the generator was too slow to send counts as lost, so a rate that passes was really carried. */
  private async probe(rate: number, seconds: number) {
    const { generator, contender } = this;
    const [generatorCpu, { microseconds, delivered }] = await cpuDuring(generator.pid, () =>
      costOfFlow(generator, contender.pid, this.flow(rate), seconds),
    );
    const share = delivered / (rate * seconds);
    if (share < 0.99) {
      const proxyCpu = (microseconds * delivered) / 1e6;
      this.generatorLimits = generatorCpu > BUSY * (LEAD_IN_SECONDS + seconds) && proxyCpu < BUSY * seconds;
    }
    if (share < 0.25) await this.close().then(() => this.open()); // Overload can end a proxy's tunnels.
    return { share, efficiency: 1000 / microseconds, rate: delivered / seconds / 1000 };
  }
}

async function measureCase(bench: Bench, name: string, climbs: Climb[]): Promise<[Figure, Figure]> {
  for (const climb of climbs) await climb.search();
  const { efficiency, rate } = await bench.rounds(climbs, (climb) => climb.measure(bench.seconds));
  for (const climb of climbs) await climb.close();
  const limited = climbs.filter((climb) => climb.generatorLimits).map((climb) => climb.name);
  const note = limited.length > 0 ? `the generator limits ${limited.join(', ')}` : undefined;
  const goal = { bound: 'at least' as const, value: 4, versus: [...PEERS] };
  return [
    { name: `${name}: thousand packets a CPU-second`, samples: efficiency, subject: OURS, goal },
    { name: `${name}: thousand packets a second`, samples: rate, subject: OURS, note },
  ];
}

export const saturation: Scenario = {
  name: 'saturation',
  title: 'The highest load that loses under 1%',
  seconds: 0.75,
  async run(bench) {
    const { contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS, 'kernel');
    await generator.fixHeap(GENERATOR_HEAP);
    const cases = [];
    for (const size of [1200, 64]) {
      for (const connections of [1, 100]) {
        for (const [direction, way] of DIRECTIONS) {
          const name = `${size} bytes, ${connections} connection${connections > 1 ? 's' : ''}, ${way}`;
          const climbs = contenders.map(
            (each) => new Climb(generator, each, { size, connections, direction }),
          );
          if (bench.wants(name)) cases.push(await measureCase(bench, name, climbs));
        }
      }
    }
    return [cases.map(([efficiency]) => efficiency), cases.map(([, rate]) => rate)];
  },
};
