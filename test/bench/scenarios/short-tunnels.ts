/** CPU for each tunnel that opens, carries one echo and closes, with and without a connection of its own. */
import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../../lab/index.js';
import { WARM_UP, type Bench, type Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS } from '../contenders.js';
import type { Figure } from '../figures.js';
import { cpuDuring, openDescriptors } from '../process-usage.js';

const CLIENTS = 8;
const GOALS = { tunnel: 0.7, connection: 0.8 };
/** A virtual machine's pace drifts within seconds, so a round is several short turns. */
const TURNS = 2;
/** A closed QUIC connection is kept for three probe timeouts (RFC 9000, 10.2). Freeing it is part of its cost. */
const DRAIN_MS = 200;

async function measure(bench: Bench, unit: 'tunnel' | 'connection'): Promise<Figure[][]> {
  const { contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS);
  const entrants = [];
  for (const { name, pid, dial } of contenders) {
    await generator.close(await generator.open(dial)); // So that descriptors made on first use are there.
    const group = await generator.open(dial, { connections: CLIENTS, tunnels: 0 });
    const shortTunnels = { group, newConnections: unit === 'connection' };
    const atRest = openDescriptors(pid);
    const run = async (seconds: number): Promise<number> => {
      const [result] = await generator.run([], { seconds, shortTunnels });
      await sleep(DRAIN_MS);
      // A proxy that kept its tunnels open would be spared the cost of closing them.
      await waitFor(`${name} to close its tunnels' sockets`, () => openDescriptors(pid) <= atRest);
      return result!.delivered;
    };
    await run(WARM_UP.seconds);
    entrants.push({ name, pid, run });
  }
  const { microseconds, rate } = await bench.rounds(
    entrants,
    async ({ pid, run }) => {
      const [cpu, count] = await cpuDuring(pid, () => run(bench.seconds));
      return { microseconds: (1e6 * cpu) / count, rate: count / bench.seconds };
    },
    { turns: TURNS },
  );
  return [
    [
      {
        name: `µs a ${unit}`,
        samples: microseconds,
        subject: OURS,
        goal: { bound: 'at most', value: GOALS[unit], versus: [...PEERS] },
      },
      { name: `${unit}s a second`, samples: rate, subject: OURS },
    ],
  ];
}

export const tunnels: Scenario = {
  name: 'tunnels',
  title: 'Short tunnels',
  seconds: 1,
  run: (bench) => measure(bench, 'tunnel'),
};

export const connections: Scenario = {
  name: 'connections',
  title: 'Short connections',
  seconds: 1,
  run: (bench) => measure(bench, 'connection'),
};
