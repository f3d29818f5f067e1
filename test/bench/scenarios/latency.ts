import { WARM_UP, type Scenario } from '../bench.js';
import { OURS, PEERS } from '../contenders.js';
import type { Goal } from '../figures.js';
import { PROXY, PROXY_EGRESS, CLIENT, TARGET } from '../../lab/index.js';

const PING = { direction: 'echo', size: 100, burst: 1, rate: 250, timed: true } as const;

/** One small packet at a time. What a proxy adds is its round trip less that of the same path, routed. */
export const latency: Scenario = {
  name: 'latency',
  title: 'Round trip added to a quiet tunnel',
  seconds: 4,
  async run(bench) {
    const { net, contenders, generator } = await bench.arrange(OURS, ...PEERS);
    await net.client.sh(`ip route add ${TARGET.ipv4} via ${PROXY.ipv4}`);
    await net.target.sh(`ip route add ${CLIENT.ipv4} via ${PROXY_EGRESS.ipv4}`);
    const routed = { name: 'routed', dial: { address: '', version: 'plain' as const } };
    const entrants = [];
    for (const { name, dial } of [...contenders, routed]) {
      const flow = { ...PING, group: await generator.open(dial) };
      await generator.run([{ ...flow, rate: 10_000 }], WARM_UP);
      entrants.push({ name, flow });
    }
    const samples = await bench.rounds(entrants, async ({ flow }) => {
      const [result] = await generator.run([flow], { seconds: bench.seconds });
      return { median: 1000 * result!.p50Ms, p99: 1000 * result!.p99Ms };
    });
    const goal: Goal = { bound: 'at most', value: 1, versus: [...PEERS] };
    return [
      Object.entries(samples).map(([quantity, { routed: base, ...proxies }]) => {
        const less = (rounds: number[]) => rounds.map((value, round) => value - base![round]!);
        const added = Object.fromEntries(
          Object.entries(proxies).map(([name, rounds]) => [name, less(rounds)]),
        );
        return { name: `µs added at the ${quantity}`, samples: added, subject: OURS, goal };
      }),
    ];
  },
};
