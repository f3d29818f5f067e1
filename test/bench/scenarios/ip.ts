import { topology } from '../../lab/index.js';
import { debianPackages } from '../../tools/debian.js';
import type { Scenario } from '../bench.js';
import { OURS } from '../contenders.js';
import type { Figure } from '../figures.js';
import { iperf } from '../iperf.js';
import { DIRECTIONS } from '../load-generator.js';
import { startVpn, VPNS } from '../vpns.js';

/** With both cores full, a JIT compiler takes longer to finish. */
const WARM_UP_SECONDS = 3;

/** Nothing is pinned here: both ends of the tunnel and of iperf3 share the machine. */
export const ip: Scenario = {
  name: 'ip',
  title: 'TCP through CONNECT-IP',
  seconds: 2,
  async run(bench) {
    await debianPackages('iperf3');
    const net = await topology(bench.lab);
    const entrants = [];
    for (const name of bench.chosen(...VPNS)) {
      const address = await startVpn(bench, name, net);
      entrants.push({ name, address });
    }
    const figures: Figure[] = [];
    for (const [direction, name] of DIRECTIONS.filter(([, name]) => bench.wants(name))) {
      for (const { address } of entrants) await iperf(net, address, direction, { seconds: WARM_UP_SECONDS });
      const { mbit } = await bench.rounds(entrants, ({ address }) =>
        iperf(net, address, direction, { seconds: bench.seconds }),
      );
      const goal = { bound: 'at least' as const, value: 1, versus: ['wireguard-go'] };
      figures.push({ name: `Mbit/s ${name}`, samples: mbit, subject: OURS, goal });
    }
    return [figures];
  },
};
