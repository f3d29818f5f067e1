/** Fits the sizing guide of docs/performance.md to the other scenarios' loads, and tries it on a new one. */
import { setTimeout as sleep } from 'node:timers/promises';
import { topology } from '../../lab/index.js';
import { WARM_UP, type Scenario } from '../bench.js';
import { OURS } from '../contenders.js';
import type { Figure } from '../figures.js';
import { LoadGenerator, type Dial, type GroupOptions } from '../load-generator.js';
import { cpuDuring, residentBytes } from '../process-usage.js';
import { costOfLoad, loaded, openCalls, openDownloads, openMixed, type Load } from './many-users.js';

/** The load that the guide was not fitted to. */
const TRIAL = { calls: 90, downloads: 3, downloadRate: 9000, connectionsPerSecond: 40 };
const TRIAL_CROWD = { connections: 3000, tunnels: 3 };
const CALL_RATE = 100;
const SETTLE_MS = 500;

async function openTrial(generator: LoadGenerator, dial: Dial): Promise<Load> {
  const downloads = await openDownloads(generator, dial, TRIAL.downloads, TRIAL.downloadRate);
  const { flows } = await openCalls(generator, dial, TRIAL.calls);
  const group = await generator.open(dial, { connections: 4, tunnels: 0 });
  return {
    flows: [downloads, ...flows],
    shortTunnels: { group, rate: TRIAL.connectionsPerSecond, newConnections: true },
  };
}

export const sizing: Scenario = {
  name: 'sizing',
  title: 'The sizing guide, on a load that it was not fitted to',
  seconds: 2,
  async run(bench) {
    if (bench.chosen(OURS).length === 0) return [];
    const net = await topology(bench.lab);
    const generator = await LoadGenerator.start(net);
    const proxy = await bench.start(OURS, net.proxy);
    const entrants = [];
    for (const open of [openCalls, openMixed, openTrial])
      entrants.push(...(await loaded(generator, [proxy], open)));
    const [calls, mixed, trial] = entrants;
    const shortTunnels = {
      group: await generator.open(proxy.dial, { connections: 8, tunnels: 0 }),
      newConnections: true,
    };
    await generator.run([], { ...WARM_UP, shortTunnels });

    async function cores() {
      const { seconds } = bench;
      const [ofCall, ofBulk] = [
        await costOfLoad(generator, calls!, seconds),
        await costOfLoad(generator, mixed!, seconds),
      ];
      const [cpu, [made]] = await cpuDuring(proxy.pid, () => generator.run([], { seconds, shortTunnels }));
      const { microseconds, rate } = await costOfLoad(generator, trial!, seconds);
      const callRate = TRIAL.calls * CALL_RATE;
      const packets = callRate * ofCall.microseconds + (rate - callRate) * ofBulk.microseconds;
      return [
        packets / 1e6 + (TRIAL.connectionsPerSecond * cpu) / made!.delivered,
        (microseconds * rate) / 1e6,
      ] as const;
    }

    /** Of a new process. */
    async function mebibytes(load?: GroupOptions): Promise<number> {
      const { pid, dial, stop } = await bench.start(OURS, net.proxy);
      const group = await generator.open(dial, load);
      await sleep(SETTLE_MS);
      const bytes = residentBytes(pid);
      await generator.close(group);
      await stop();
      return bytes / 2 ** 20;
    }

    async function memory() {
      const rest = await mebibytes();
      const ofOne = ((await mebibytes({ connections: 10_000 })) - rest) / 10_000;
      const ofTen = ((await mebibytes({ connections: 500, tunnels: 10 })) - rest) / 500;
      const ofTunnel = (ofTen - ofOne) / 9;
      const predicted = rest + TRIAL_CROWD.connections * (ofOne + (TRIAL_CROWD.tunnels - 1) * ofTunnel);
      return [predicted, await mebibytes(TRIAL_CROWD)] as const;
    }

    const figures: Figure[] = [];
    for (const [unit, measure] of Object.entries({ cores, MiB: memory })) {
      const samples = await bench.rounds([{ name: OURS }], async () => {
        const [predicted, measured] = await measure();
        return { predicted, measured, error: 100 * Math.abs(predicted / measured - 1) };
      });
      figures.push(
        { name: `${unit}, predicted`, samples: samples.predicted, subject: OURS },
        { name: `${unit}, measured`, samples: samples.measured, subject: OURS },
        {
          name: `${unit}, % of error`,
          samples: samples.error,
          subject: OURS,
          goal: { bound: 'at most', value: 25 },
        },
      );
    }
    return [figures];
  },
};
