import { WARM_UP, type Scenario } from '../bench.js';
import { EARLIER, OURS, PEERS } from '../contenders.js';
import { quantile, type Goal } from '../figures.js';
import { PROXY, PROXY_EGRESS, CLIENT, TARGET } from '../../lab/index.js';

const PING = { direction: 'echo', size: 100, burst: 1, rate: 250, timed: true } as const;
const QUANTILES = { median: 0.5, p99: 0.99 };
/** A virtual machine's round trip drifts within seconds, by more than the proxies differ. A round pools its turns. */
const TURNS = 16;
/** The first echoes of a turn meet caches that another contender has filled, and would be the 99th percentile. */
const SETTLE_SECONDS = 0.02;

/** One small packet at a time. What a proxy adds is its round trip less that of the same path, routed. */
export const latency: Scenario = {
  name: 'latency',
  title: 'Round trip added to a quiet tunnel',
  seconds: 0.25,
  async run(bench) {
    const { net, contenders, generator } = await bench.arrange(OURS, EARLIER, ...PEERS);
    await net.client.sh(`ip route add ${TARGET.ipv4} via ${PROXY.ipv4}`);
    await net.target.sh(`ip route add ${CLIENT.ipv4} via ${PROXY_EGRESS.ipv4}`);
    const routed = { name: 'routed', dial: { address: '', version: 'plain' as const } };
    const entrants = [];
    for (const { name, dial } of [...contenders, routed]) {
      const flow = { ...PING, group: await generator.open(dial) };
      await generator.run([{ ...flow, rate: 10_000 }], WARM_UP);
      entrants.push({ name, flow });
    }
    const { routed: base, ...proxies } = await bench.alternate(
      entrants,
      async ({ flow }) => {
        const [result] = await generator.run([flow], { seconds: bench.seconds, warmUp: SETTLE_SECONDS });
        return result!.delaysMs ?? [];
      },
      { turns: TURNS },
    );
    const goal: Goal = { bound: 'at most', value: 1, versus: [...PEERS] };
    return [
      Object.entries(QUANTILES).map(([quantity, share]) => {
        const microseconds = (turns: number[][]) => 1000 * quantile(turns.flat(), share);
        const added = (rounds: number[][][]) =>
          rounds.map((turns, round) => microseconds(turns) - microseconds(base![round]!));
        const samples = Object.fromEntries(
          Object.entries(proxies).map(([name, rounds]) => [name, added(rounds)]),
        );
        return { name: `µs added at the ${quantity}`, samples, subject: OURS, goal };
      }),
    ];
  },
};
