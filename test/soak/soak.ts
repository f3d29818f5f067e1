/** Churns tunnels through one proxy, and compares what it holds afterwards with what it held before. */
import { isDeepStrictEqual } from 'node:util';
import { openDescriptors, residentBytes } from '../bench/process-usage.js';
import {
  dnsServer,
  PROXY_EGRESS,
  startProxy,
  TARGET,
  topology,
  waitFor,
  type Lab,
  type RunningProxy,
} from '../lab/index.js';
import { churn, churnTargets, type Tally } from './churn.js';

/** A vanished QUIC client is noticed after its idle timeout, which one keep-alive can extend. */
const SETTLE_MS = 60_000;

/** All that must return to where it began. */
async function holdings({ admin, process }: RunningProxy) {
  const metrics = await admin.metrics();
  const listed = async (listing: string) => (await admin.items(listing)).length;
  return {
    tunnels: await listed('tunnels'),
    connections: metrics.sum('masque_connections_active'),
    leases: await listed('leases'),
    'Conn-ID mappings': await listed('conn-ids'),
    contexts: await listed('priorities'),
    // A counter's series appears with its first event and stays. Its labels come from a fixed set.
    'metric series, counters aside': metrics.samples.filter(({ name }) => !/_total$/.test(name)).length,
    descriptors: openDescriptors(process.pid),
  };
}

export type Holdings = Awaited<ReturnType<typeof holdings>>;

export class Soak {
  readonly tally: Tally = {};
  private rounds = 0;

  private constructor(
    readonly proxy: RunningProxy,
    readonly before: Holdings,
    private readonly send: (tunnels: number, seed: number) => Promise<Tally>,
  ) {}

  static async start(lab: Lab): Promise<Soak> {
    const net = await topology(lab);
    const targets = await churnTargets(net.target, { ...TARGET, name: 'echo.test', bound: true });
    const dns = await dnsServer(net.target, TARGET.ipv4, {
      'echo.test': { addresses: [TARGET.ipv4], ttl: 1 },
    });
    const proxy = await startProxy(net.proxy, {
      spec: {
        workers: 2,
        limits: { idleTimeout: '5s' },
        dns: { servers: [dns.server] },
        boundUDP: { enabled: true, publicAddresses: [PROXY_EGRESS.ipv4] },
      },
      pools: { clients: { cidrs: ['10.76.0.0/15', 'fd77::/104'] } },
    });
    const send = (tunnels: number, seed: number) =>
      churn(net.client, { proxy, targets, tunnels, seed, abandon: true });
    return new Soak(proxy, await holdings(proxy), send);
  }

  /** Opens at least this many tunnels. */
  async churn(tunnels: number): Promise<void> {
    for (const [name, count] of Object.entries(await this.send(tunnels, ++this.rounds))) {
      this.tally[name] = (this.tally[name] ?? 0) + count;
    }
  }

  /** Gives what the proxy holds once that is what it began with, or else at the deadline. */
  async settle(): Promise<Holdings> {
    let now = this.before;
    const isBack = async () => isDeepStrictEqual((now = await holdings(this.proxy)), this.before);
    await waitFor('the proxy to settle', isBack, SETTLE_MS).catch(
      async () => (now = await holdings(this.proxy)),
    );
    return now;
  }

  get residentMiB(): number {
    return residentBytes(this.proxy.process.pid) / 2 ** 20;
  }
}
