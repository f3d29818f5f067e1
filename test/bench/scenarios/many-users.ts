/** CPU for each packet when the packets belong to many users, and so seldom arrive together. */
import { CLIENT, PROXY, PROXY_EGRESS, TARGET, topology, type Topology } from '../../lab/index.js';
import { cpuUnderLoad, LEAD_IN_SECONDS, WARM_UP, type Bench, type Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS, type Contender } from '../contenders.js';
import { quantile, type Figure, type Goal } from '../figures.js';
import {
  DIRECTIONS,
  type Dial,
  type Flow,
  type FlowResult,
  LoadGenerator,
  type ShortTunnels,
} from '../load-generator.js';
import { cores, cpuDuring, onCores } from '../process-usage.js';
import { VPNS, wireguardServer } from '../vpns.js';

export interface Load {
  flows: Flow[];
  shortTunnels?: ShortTunnels;
}

const CALL = { packetsPerSecond: 50, size: 160 };
/** An answer is about the size of the acknowledgement that QUIC inside the tunnel would send. */
const DOWNLOADS = { direction: 'to_client', size: 1100, burst: 16, answerSize: 60 } as const;
/** A virtual machine's pace drifts within seconds, so a round is several short turns. */
const TURNS = 3;

/** Each call has a connection of its own, and its two directions are independent. */
export async function openCalls(
  generator: LoadGenerator,
  dial: Dial,
  connections = 150,
  rate = CALL.packetsPerSecond,
): Promise<Load> {
  const group = await generator.open(dial, { connections });
  const each = {
    group,
    rate: connections * rate,
    size: CALL.size,
    burst: 1,
    outOfStep: true,
  };
  return { flows: DIRECTIONS.map(([direction]) => ({ ...each, direction })) };
}

export async function openDownloads(
  generator: LoadGenerator,
  dial: Dial,
  connections: number,
  rate: number,
): Promise<Flow> {
  return { ...DOWNLOADS, rate, group: await generator.open(dial, { connections }) };
}

export async function openMixed(generator: LoadGenerator, dial: Dial): Promise<Load> {
  const downloads = await openDownloads(generator, dial, 8, 24_000);
  const { flows } = await openCalls(generator, dial, 20);
  const group = await generator.open(dial, { connections: 8, tunnels: 0 });
  return { flows: [downloads, ...flows], shortTunnels: { group, rate: 50 } };
}

interface Entrant extends Load {
  name: string;
  pid: number;
}

/** Opens the load through each contender, and runs it until all is warm. */
export async function loaded(
  generator: LoadGenerator,
  contenders: Pick<Contender, 'name' | 'pid' | 'dial'>[],
  open: typeof openMixed,
) {
  const entrants = [];
  for (const contender of contenders) {
    const { flows, shortTunnels } = await open(generator, contender.dial);
    await generator.run(flows, { ...WARM_UP, shortTunnels });
    entrants.push({ ...contender, flows, shortTunnels });
  }
  return entrants;
}

/** One turn of a load. */
export async function costOfLoad(
  generator: LoadGenerator,
  { pid, flows, shortTunnels }: Entrant,
  seconds: number,
) {
  const started = performance.now();
  const [generatorCpu, [cpu, results]] = await cpuDuring(generator.pid, () =>
    cpuUnderLoad(generator, pid, flows, { seconds, shortTunnels }),
  );
  // A short tunnel's echo is two packets.
  const packets = (count: 'sent' | 'delivered'): number =>
    results.reduce((sum, result, i) => sum + result[count] * (i < flows.length ? 1 : 2), 0);
  return {
    microseconds: (1e6 * cpu) / packets('delivered'),
    rate: packets('delivered') / seconds,
    lossPercent: 100 * (1 - packets('delivered') / packets('sent')),
    generatorPercent: (100 * generatorCpu) / ((performance.now() - started) / 1000),
  };
}

async function costs(
  bench: Bench,
  generator: LoadGenerator,
  entrants: Entrant[],
  judged: Partial<Figure>,
): Promise<Figure[]> {
  const { microseconds, rate, lossPercent, generatorPercent } = await bench.rounds(
    entrants,
    (entrant) => costOfLoad(generator, entrant, bench.seconds),
    { turns: TURNS },
  );
  const { subject = OURS } = judged;
  return [
    { name: 'µs a packet', samples: microseconds, subject, ...judged },
    { name: 'packets a second', samples: rate, subject },
    { name: '% lost', samples: lossPercent, subject },
    { name: "% of the generator's core", samples: generatorPercent, subject },
  ];
}

const overPeers = (value: number): Partial<Figure> => ({
  goal: { bound: 'at most', value, versus: [...PEERS] },
  mustNotRise: true,
});

/** Beside each load, one more call goes through the proxy and one straight to the target, both ways. */
async function addedDelay(
  bench: Bench,
  net: Topology,
  generator: LoadGenerator,
  entrants: (Entrant & { dial: Dial })[],
): Promise<Figure> {
  await net.client.sh(`ip route add ${TARGET.ipv4} via ${PROXY.ipv4}`);
  await net.target.sh(`ip route add ${CLIENT.ipv4} via ${PROXY_EGRESS.ipv4}`);
  const probe = await LoadGenerator.start(net, { realTime: true });
  const { added } = await bench.rounds(entrants, async ({ dial, flows }) => {
    const groups = [await probe.open(dial), await probe.open({ address: '', version: 'plain' })];
    // The rate shares no beat with the load's.
    const calls = groups.flatMap((group) =>
      DIRECTIONS.map(([direction]) => ({
        group,
        direction,
        rate: 97,
        size: CALL.size,
        burst: 1,
        timed: true,
        outOfStep: true,
      })),
    );
    const options = { warmUp: LEAD_IN_SECONDS, seconds: TURNS * bench.seconds };
    const [results] = await Promise.all([probe.run(calls, options), generator.run(flows, options)]);
    for (const group of groups) await probe.close(group);
    const p99 = (both: FlowResult[]) =>
      quantile(
        both.flatMap(({ delaysMs = [] }) => delaysMs),
        0.99,
      );
    return { added: p99(results.slice(0, 2)) - p99(results.slice(2)) };
  });
  return {
    name: 'ms added to a call, at the p99',
    samples: added,
    subject: OURS,
    goal: { bound: 'at most', value: 1 },
  };
}

export const calls: Scenario = {
  name: 'calls',
  title: '150 calls',
  seconds: 1,
  async run(bench) {
    const { net, contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS, 'coturn', 'kernel');
    const entrants = await loaded(generator, contenders, openCalls);
    const figures = await costs(bench, generator, entrants, overPeers(0.45));
    if (bench.wants('delay')) figures.push(await addedDelay(bench, net, generator, entrants));
    return [figures];
  },
};

export const mixed: Scenario = {
  name: 'mixed',
  title: 'Downloads, calls and short tunnels together',
  seconds: 1,
  async run(bench) {
    const { contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS);
    return [await costs(bench, generator, await loaded(generator, contenders, openMixed), overPeers(0.4))];
  },
};

export const vpnCalls: Scenario = {
  name: 'vpn-calls',
  title: '150 calls, each through a VPN',
  seconds: 1,
  async run(bench) {
    const net = await topology(bench.lab);
    const contenders = [];
    for (const name of bench.chosen(...VPNS)) {
      const pools = { clients: { cidrs: ['10.77.0.0/24'] } };
      const ours = name === OURS && (await bench.start(name, net.proxy, { pools }));
      const started = ours
        ? { ...ours, dial: { ...ours.dial, version: 'connect-ip' } as const }
        : await wireguardServer(net.proxy, onCores([cores.proxy]));
      contenders.push({ ...started, name });
    }
    const generator = await LoadGenerator.start(net);
    const entrants = await loaded(generator, contenders, openCalls);
    return [await costs(bench, generator, entrants, { versus: ['wireguard-go'] })];
  },
};

/** One core of generator cannot carry 1,500 calls, so each of those sends a tenth as often. */
export const moreCalls: Scenario = {
  name: 'more-calls',
  title: 'Ten times the connections',
  seconds: 1,
  async run(bench) {
    const net = await topology(bench.lab);
    const generator = await LoadGenerator.start(net);
    const tables = [];
    for (const [few, many, slower] of [
      [15, 150, 1],
      [150, 1500, 10],
    ] as const) {
      const entrants = [];
      for (const [connections, divisor] of [
        [few, 1],
        [many, slower],
      ] as const) {
        const rate = CALL.packetsPerSecond / divisor;
        const contender = {
          ...(await bench.start(OURS, net.proxy)),
          name: `${connections} calls of ${rate} packets a second`,
        };
        entrants.push(
          ...(await loaded(generator, [contender], (_, dial) =>
            openCalls(generator, dial, connections, rate),
          )),
        );
      }
      const goal: Goal = { bound: 'at most', value: 1, versus: [entrants[0]!.name] };
      tables.push(await costs(bench, generator, entrants, { subject: entrants[1]!.name, goal }));
    }
    return tables;
  },
};
