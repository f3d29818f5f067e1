/** The contenders of `paths`. Each has a path of its own, so that light loads can run at the same time. */
import { emulatedPath, type EmulatedPath } from '../../../lab/emulated-path.js';
import { PROXY, PROXY_EGRESS, TARGET } from '../../../lab/index.js';
import type { Bench } from '../../bench.js';
import { DIRECT, EARLIER, OURS, PEERS } from '../../contenders.js';
import { LoadGenerator, type Dial } from '../../load-generator.js';
import { startVpn, VPNS } from '../../vpns.js';

export interface Entrant {
  name: string;
  path: EmulatedPath;
  generator: LoadGenerator;
  dial: Dial;
  /** Where the client finds the target. */
  address: string;
}

const STRAIGHT: Dial = { address: '', version: 'plain' };

async function routeAroundProxy({ client, router, target, access }: EmulatedPath): Promise<Dial> {
  await client.sh(`ip route add ${TARGET.ipv4} dev ${access.b.device}`);
  await router.sh(`ip route add ${TARGET.ipv4} via ${PROXY.ipv4}`);
  await target.sh(`ip route add ${access.b.ipv4} via ${PROXY_EGRESS.ipv4}`);
  return STRAIGHT;
}

export function proxyEntrants(bench: Bench): Promise<Entrant[]> {
  return Promise.all(
    bench.chosen(OURS, EARLIER, ...PEERS, DIRECT).map(async (name) => {
      const path = await emulatedPath(bench.lab);
      const dial =
        name === DIRECT ? await routeAroundProxy(path) : (await bench.start(name, path.proxy)).dial;
      return { name, path, dial, address: TARGET.ipv4, generator: await LoadGenerator.start(path) };
    }),
  );
}

/** Their generators send bare UDP, which the client's routes take into the tunnel. */
export function vpnEntrants(bench: Bench): Promise<Entrant[]> {
  return Promise.all(
    bench.chosen(...VPNS).map(async (name) => {
      const path = await emulatedPath(bench.lab);
      const address = await startVpn(bench, name, path);
      return { name, path, dial: STRAIGHT, address, generator: await LoadGenerator.start(path, { address }) };
    }),
  );
}
