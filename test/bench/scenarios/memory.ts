import { setTimeout as sleep } from 'node:timers/promises';
import { topology } from '../../lab/index.js';
import type { Scenario } from '../bench.js';
import { OURS, PEERS } from '../contenders.js';
import { LoadGenerator } from '../load-generator.js';
import { cpuDuring, residentBytes } from '../process-usage.js';

const LOAD = { connections: 500, tunnels: 10 };
const SETTLE_MS = 500;

/** Each round starts new processes, since none of them gives memory back to the system promptly. */
export const memory: Scenario = {
  name: 'memory',
  title: 'Memory, and the cost of resting',
  seconds: 2,
  async run(bench) {
    const net = await topology(bench.lab);
    const generator = await LoadGenerator.start(net);
    const entrants = bench.chosen(OURS, ...PEERS).map((name) => ({ name }));
    const { resting, idle, perTunnel } = await bench.rounds(entrants, async ({ name }) => {
      const { pid, dial, stop } = await bench.start(name, net.proxy);
      await generator.close(await generator.open(dial)); // So that whatever loads on first use has loaded.
      await sleep(SETTLE_MS);
      const [cpu] = await cpuDuring(pid, () => sleep(1000 * bench.seconds));
      const before = residentBytes(pid);
      const group = await generator.open(dial, LOAD);
      await sleep(SETTLE_MS);
      const grown = residentBytes(pid) - before;
      await generator.close(group);
      await stop();
      return {
        resting: before / 2 ** 20,
        idle: (100 * cpu) / bench.seconds,
        perTunnel: grown / 1024 / (LOAD.connections * LOAD.tunnels),
      };
    });
    const atMost = (name: string, samples: typeof idle, value: number, versus?: string[]) => ({
      name,
      samples,
      subject: OURS,
      goal: { bound: 'at most' as const, value, versus },
    });
    return [
      [
        atMost('KiB a tunnel, with 500 connections of 10', perTunnel, 0.75, ['envoy']),
        atMost('MiB at rest', resting, 120),
        atMost('% of a core at rest', idle, 1),
      ],
    ];
  },
};
