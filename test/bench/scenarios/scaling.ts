import type { Page, TunnelItem } from '../../../dataplane/contract/admin-api.js';
import { hostPort, PROXY, topology, type RunningProxy, type Topology } from '../../lab/index.js';
import { costOfFlow, STANDARD_LOAD, WARM_UP, type Bench, type Scenario } from '../bench.js';
import { OURS, type Contender } from '../contenders.js';
import { quantile, type Figure } from '../figures.js';
import { DIRECTIONS, LoadGenerator } from '../load-generator.js';
import { cores, onCores } from '../process-usage.js';

type Entrant = Contender & { group: string };

/** Within seconds a machine's pace drifts by more than the goals allow, so the two sides alternate often. */
const TURNS = 6;

/** Compares CPU for each packet of the second entrant with that of the first. */
async function compare(
  bench: Bench,
  generator: LoadGenerator,
  pair: Entrant[],
  value: number,
): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const [direction, way] of DIRECTIONS) {
    const flow = (group: string) => ({ ...STANDARD_LOAD, group, direction });
    for (const { group } of pair) await generator.run([flow(group)], WARM_UP);
    const { microseconds: samples } = await bench.rounds(
      pair,
      ({ pid, group }) => costOfFlow(generator, pid, flow(group), bench.seconds),
      { turns: TURNS },
    );
    const goal = { bound: 'at most' as const, value, versus: [pair[0]!.name] };
    figures.push({ name: `µs a packet ${way}`, samples, subject: pair[1]!.name, goal });
  }
  return figures;
}

/** A packet each half millisecond: the longest round trip among them is at least the longest stall. */
async function stalls(bench: Bench, generator: LoadGenerator, { proxy, group }: Entrant): Promise<Figure[]> {
  const reading = (path: string) => ({
    name: `GET ${path}`,
    fetch: { url: `http://${hostPort(PROXY.ipv4, proxy!.adminPort)}${path}`, token: proxy!.adminToken },
  });
  const cases = [{ name: 'no request', fetch: undefined }, reading('/metrics'), reading('/api/v1/tunnels')];
  const ping = { group, direction: 'echo', rate: 2000, size: 100, burst: 1, timed: true } as const;
  const { longest } = await bench.rounds(cases, async ({ fetch }) => {
    const [result] = await generator.run([ping], { seconds: bench.seconds, fetch });
    return { longest: quantile(result!.delaysMs ?? [], 1) };
  });
  return cases.map(({ name, fetch }) => ({
    name: `longest round trip at 10,000 tunnels with ${name}, ms`,
    samples: { [OURS]: longest[name]! },
    subject: OURS,
    goal: fetch && { bound: 'at most', value: 10 },
  }));
}

async function idleTunnels(bench: Bench, net: Topology): Promise<Figure[][]> {
  // Idle connections have a generator of their own, so that they cannot slow the busy one's.
  const [generator, idlers] = [await LoadGenerator.start(net), await LoadGenerator.start(net)];
  const pair = [];
  for (const count of [1000, 10_000]) {
    const contender = await bench.start(OURS, net.proxy);
    await idlers.open(contender.dial, { connections: count / 10, tunnels: 10 });
    const name = `${count.toLocaleString('en')} idle tunnels`;
    pair.push({ ...contender, name, group: await generator.open(contender.dial) });
  }
  const tables = [await compare(bench, generator, pair, 1.2), await stalls(bench, generator, pair[1]!)];
  for (const { stop } of pair) await stop();
  return tables;
}

async function busiestWorkerPercent({ admin }: RunningProxy): Promise<number> {
  const { items } = await admin.json<Page<TunnelItem>>('/api/v1/tunnels?limit=500');
  const first = items.filter(({ worker }) => worker === 0).length;
  return (100 * Math.max(first, items.length - first)) / items.length;
}

async function twoWorkers(bench: Bench, net: Topology): Promise<Figure[]> {
  const generator = await LoadGenerator.start(net);
  const pair = [];
  for (const [name, workers] of Object.entries({ 'one worker': 1, 'two workers': 2 })) {
    const contender = await bench.start(OURS, net.proxy, {
      spec: { workers },
      under: onCores(cores.twoWorkers),
    });
    pair.push({ ...contender, name, group: await generator.open(contender.dial, { connections: 100 }) });
  }
  const two = pair[1]!;
  const share: Figure = {
    name: '% of 100 connections on the busier worker',
    samples: { [two.name]: [await busiestWorkerPercent(two.proxy!)] },
    subject: two.name,
    goal: { bound: 'at most', value: 65 }, // Three standard deviations of a fair coin.
  };
  return [...(await compare(bench, generator, pair, 1.15)), share];
}

export const scaling: Scenario = {
  name: 'scaling',
  title: 'Idle tunnels, scrapes and workers',
  seconds: 0.6,
  async run(bench) {
    const net = await topology(bench.lab);
    return [
      ...(bench.wants('idle tunnels') ? await idleTunnels(bench, net) : []),
      bench.wants('workers') ? await twoWorkers(bench, net) : [],
    ];
  },
};
