import { link, PROXY, type Lab } from '../../lab/index.js';
import type { Bench, Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS, type ContenderName } from '../contenders.js';
import { quantile, type Figure, type Goal } from '../figures.js';
import { LoadGenerator } from '../load-generator.js';

const SIZE = 1100;
const CALL = { direction: 'to_client', size: SIZE, rate: 200, burst: 1, timed: true } as const;
const DOWNLOAD = { direction: 'to_client', size: SIZE, rate: 35e6 / 8 / SIZE, burst: 4 } as const;
const CASES = [
  { queueMs: 10, delayMs: 0 },
  { queueMs: 200, delayMs: 0 },
  { queueMs: 10, delayMs: 40 },
  { queueMs: 200, delayMs: 40 },
  { queueMs: 200, delayMs: 40, jitterMs: 30 },
];

/**
 * client -- router -- proxy -- target. The bottleneck is on the router: on the proxy's own interface, its
 * queue would be charged to the proxy's socket, which would hold the sender back as no real link does.
 */
async function routedPath(lab: Lab) {
  const host = (name: string) => lab.host(name);
  const [client, router, proxy, target] = await Promise.all([
    host('client'),
    host('router'),
    host('proxy'),
    host('target'),
  ]);
  const [core, , access] = await Promise.all([
    link(proxy, router, 1),
    link(proxy, target, 2),
    link(router, client, 3),
  ]);
  await router.sysctl({ 'net.ipv4.ip_forward': 1 });
  await client.sh(`ip route add ${PROXY.ipv4} via ${access.a.ipv4}`);
  await proxy.sh(`ip route add ${access.b.ipv4} via ${core.b.ipv4}`);
  return { client, proxy, target, bottleneck: access.a };
}

async function entrant(bench: Bench, name: ContenderName) {
  const path = await routedPath(bench.lab);
  const contender = await bench.start(name, path.proxy);
  return { ...contender, bottleneck: path.bottleneck, generator: await LoadGenerator.start(path) };
}

/** The load is light, so the contenders run at the same time, each on a path of its own. */
export const call: Scenario = {
  name: 'call',
  title: 'A call beside a download',
  seconds: 3,
  async run(bench) {
    const entrants = await Promise.all(
      bench.chosen(OURS, EARLIER, ...PEERS).map((name) => entrant(bench, name)),
    );
    const figures: Figure[] = [];
    for (const { queueMs, delayMs, jitterMs } of CASES) {
      const roundTrip = jitterMs ? `${delayMs} to ${delayMs + jitterMs}` : delayMs;
      const name = `${queueMs} ms queue${roundTrip ? `, ${roundTrip} ms round trip` : ''}`;
      if (!bench.wants(name)) continue;
      const { delay, loss, mbit } = await bench.rounds(
        entrants,
        async ({ dial, generator, bottleneck }) => {
          await bottleneck.shape({ mbit: 20, queueMs });
          const urgent = await generator.open({ ...dial, delayMs, jitterMs }, { priority: 'du=0' });
          const bulk = await generator.open(dial, { priority: 'du=7', beside: urgent });
          const flows = [
            { ...CALL, group: urgent },
            { ...DOWNLOAD, group: bulk },
          ];
          const [voice, download] = await generator.run(flows, { warmUp: 1, seconds: bench.seconds });
          await bottleneck.unshape(); // Empties the queue for the next round.
          await generator.close(urgent);
          await generator.close(bulk);
          return {
            delay: quantile(voice!.delaysMs ?? [], 0.99),
            loss: 100 * (1 - voice!.delivered / voice!.sent),
            mbit: (download!.arrived * SIZE * 8) / bench.seconds / 1e6,
          };
        },
        { together: true },
      );
      const add = (quantity: string, samples: Figure['samples'], goal: Goal) =>
        figures.push({
          name: `${name}: ${quantity}`,
          samples,
          subject: OURS,
          goal: delayMs ? undefined : goal,
        });
      add("call's p99 delay, ms", delay, { bound: 'at most', value: 25 });
      add("call's loss, %", loss, { bound: 'at most', value: 1 });
      add('download, Mbit/s', mbit, { bound: 'at least', value: 14 });
    }
    return [figures];
  },
};
