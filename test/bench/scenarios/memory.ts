import { setTimeout as sleep } from 'node:timers/promises';
import { topology } from '../../lab/index.js';
import type { Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS, type ContenderName } from '../contenders.js';
import { LoadGenerator } from '../load-generator.js';
import { cpuDuring, residentBytes } from '../process-usage.js';

const LOAD = { connections: 500, tunnels: 10 };
const CROWD = { connections: 10_000, tunnels: 1 };
const SETTLE_MS = 500;
/** V8 collects the garbage of start-up at some time within this, and never again. */
const START_UP_MS = 20_000;

/** For memory each round starts new processes, since none of them gives memory back to the system promptly. */
export const memory: Scenario = {
  name: 'memory',
  title: 'Memory, and the cost of resting',
  seconds: 2,
  async run(bench) {
    const net = await topology(bench.lab);
    const generator = await LoadGenerator.start(net);
    const entrants = bench.chosen(OURS, EARLIER, ...PEERS).map((name) => ({ name }));
    const start = async (name: ContenderName) => {
      const contender = await bench.start(name, net.proxy);
      await generator.close(await generator.open(contender.dial)); // So that whatever loads on first use has loaded.
      return contender;
    };

    const resters = [];
    for (const { name } of entrants) resters.push(await start(name));
    await sleep(START_UP_MS);
    const { idle } = await bench.rounds(resters, async ({ pid }) => {
      const [cpu] = await cpuDuring(pid, () => sleep(1000 * bench.seconds));
      return { idle: (100 * cpu) / bench.seconds };
    });
    for (const { stop } of resters) await stop();

    const growth = (load: typeof LOAD) =>
      bench.rounds(entrants, async ({ name }) => {
        const { pid, dial, stop } = await start(name);
        await sleep(SETTLE_MS);
        const before = residentBytes(pid);
        const group = await generator.open(dial, load);
        await sleep(SETTLE_MS);
        const after = residentBytes(pid);
        await generator.close(group);
        await stop();
        const perTunnel = (after - before) / 1024 / (load.connections * load.tunnels);
        return { resting: before / 2 ** 20, total: after / 2 ** 20, perTunnel };
      });
    const { resting, perTunnel } = await growth(LOAD);
    const crowd = await growth(CROWD);
    const atMost = (name: string, samples: typeof idle, value: number, versus?: string[]) => ({
      name,
      samples,
      subject: OURS,
      goal: { bound: 'at most' as const, value, versus },
    });
    return [
      [
        atMost('KiB a tunnel, with 500 connections of 10', perTunnel, 0.75, ['envoy']),
        {
          name: 'KiB a connection, with 10,000 of one tunnel',
          samples: crowd.perTunnel,
          subject: OURS,
          versus: [...PEERS],
        },
        atMost('MiB in all, with those 10,000', crowd.total, 1, [...PEERS]),
        atMost('MiB at rest', resting, 120),
        atMost('% of a core at rest', idle, 1),
      ],
    ];
  },
};
