/** What a scenario is, and what it is given to run with. */
import { setTimeout as sleep } from 'node:timers/promises';
import { topology, type Lab, type NamespaceHost } from '../lab/index.js';
import {
  EARLIER,
  startContender,
  type Contender,
  type ContenderName,
  type ContenderOptions,
} from './contenders.js';
import type { Figure } from './figures.js';
import { LoadGenerator, type Flow, type FlowResult, type RunOptions } from './load-generator.js';
import { cpuDuring } from './process-usage.js';

export interface Scenario {
  name: string;
  title: string;
  /** Of one measurement, unless --seconds is given. */
  seconds: number;
  /** Gives tables. */
  run(bench: Bench): Promise<Figure[][]>;
}

export interface BenchOptions {
  rounds: number;
  seconds: number;
  contenders: string[];
  /** The `node` that runs our proxy and client. */
  node: string;
  /** The `masque` of the contender `earlier`. */
  earlierProgram?: string;
  cases?: RegExp;
  printPids?: boolean;
}

/** Measurements by quantity, then by column, then by round. */
export type Samples<Quantity extends string> = Record<Quantity, Record<string, number[]>>;

export class Bench {
  constructor(
    readonly lab: Lab,
    private readonly options: BenchOptions,
  ) {}

  get seconds(): number {
    return this.options.seconds;
  }

  get node(): string {
    return this.options.node;
  }

  /** Those of these contenders that the command line asks for. */
  chosen<Name extends string>(...names: Name[]): Name[] {
    return names.filter((name) => this.options.contenders.includes(name));
  }

  wants(caseName: string): boolean {
    return this.options.cases?.test(caseName) ?? true;
  }

  async start(name: ContenderName, host: NamespaceHost, options?: ContenderOptions): Promise<Contender> {
    const program = name === EARLIER ? this.options.earlierProgram : undefined;
    const contender = await startContender(name, host, { node: this.node, program, ...options });
    if (this.options.printPids) console.error(`pid of ${name}: ${contender.pid}`);
    return contender;
  }

  /** The usual arrangement: client -- proxy -- target, with the contenders side by side on one core. */
  async arrange(...names: ContenderName[]) {
    const net = await topology(this.lab);
    const contenders = await Promise.all(this.chosen(...names).map((name) => this.start(name, net.proxy)));
    return { net, contenders, generator: await LoadGenerator.start(net) };
  }

  /**
   * Measures each entrant `turns` times in each round, starting from another one each time, so that a change in
   * the machine's pace falls on them all alike. With `together`, they are measured at the same time.
   * Gives each entrant's results by round.
   */
  async alternate<Entrant extends { name: string }, Result>(
    entrants: Entrant[],
    measure: (entrant: Entrant) => Promise<Result>,
    { together = false, turns = 1 } = {},
  ): Promise<Record<string, Result[][]>> {
    const results = Object.fromEntries(entrants.map(({ name }) => [name, [] as Result[][]]));
    for (let turn = 0; turn < this.options.rounds * turns; turn++) {
      const take = async (entrant: Entrant) => {
        const result = await measure(entrant).catch((cause) => {
          throw new Error(`measuring ${entrant.name} failed`, { cause });
        });
        (results[entrant.name]![Math.floor(turn / turns)] ??= []).push(result);
      };
      if (together) await Promise.all(entrants.map(take));
      else for (const i of entrants.keys()) await take(entrants[(turn + i) % entrants.length]!);
    }
    return results;
  }

  /** As `alternate`, where a round's figure is the mean of its turns. */
  async rounds<Entrant extends { name: string }, Quantity extends string>(
    entrants: Entrant[],
    measure: (entrant: Entrant) => Promise<Record<Quantity, number>>,
    options: { together?: boolean; turns?: number } = {},
  ): Promise<Samples<Quantity>> {
    const samples: Samples<string> = {};
    for (const [name, rounds] of Object.entries(await this.alternate(entrants, measure, options))) {
      for (const [round, turns] of rounds.entries()) {
        for (const [quantity, value] of turns.flatMap((result) => Object.entries<number>(result))) {
          const means = ((samples[quantity] ??= {})[name] ??= []);
          means[round] = (means[round] ?? 0) + value / turns.length;
        }
      }
    }
    return samples;
  }
}

/** The load under which CPU for each packet is compared. */
export const STANDARD_LOAD = { rate: 32_000, size: 1100, burst: 16 };

/** Long enough for congestion windows to open, and for a JIT compiler to finish. */
export const WARM_UP = { seconds: 3 };

/** A proxy has been idle since its last turn. The load runs this long before it counts. */
export const LEAD_IN_SECONDS = 0.25;

/** Runs a load, and gives the CPU time that the proxy takes once the lead-in is over. */
export async function cpuUnderLoad(
  generator: LoadGenerator,
  pid: number,
  flows: Flow[],
  options: RunOptions,
): Promise<[seconds: number, results: FlowResult[]]> {
  const running = generator.run(flows, { warmUp: LEAD_IN_SECONDS, ...options });
  await Promise.race([running, sleep(1000 * LEAD_IN_SECONDS)]);
  return cpuDuring(pid, () => running);
}

/** Runs one flow, and charges all of the proxy's CPU time to the packets that were delivered. */
export async function costOfFlow(generator: LoadGenerator, pid: number, flow: Flow, seconds: number) {
  const [cpu, [result]] = await cpuUnderLoad(generator, pid, [flow], { seconds });
  const { sent, delivered } = result!;
  return {
    microseconds: (1e6 * cpu) / delivered,
    lossPercent: 100 * (1 - delivered / sent),
    sent,
    delivered,
  };
}
