/** What most black-box tests start from: our proxy, a bare HTTP/3 client and a UDP echo. */
import { beforeAll, expect } from 'vitest';
import * as lab from '../lab/vitest.js';
import {
  scriptedClient,
  type ConnectOptions,
  type Connection,
  type Overrides,
  type Stream,
} from '../peers/index.js';

type Hosts = Record<'client' | 'proxy' | 'target', lab.Host>;

async function setUp(hosts: Hosts, targetAddress: string, options?: lab.ProxyOptions) {
  const [proxy, client, echo] = await Promise.all([
    lab.startProxy(hosts.proxy, options),
    scriptedClient(hosts.client),
    lab.udpTarget(hosts.target, targetAddress),
  ]);
  const connect = (options?: ConnectOptions) => client.connect(proxy, options);
  return {
    hosts,
    proxy,
    client,
    echo,
    connect,
    /** A tunnel to the echo, on a connection of its own. */
    udp: async (fields?: Overrides) => (await connect()).udp(echo, fields),
    connectHttp2: async () => (await scriptedClient(hosts.client, 'h2')).connect(proxy),
    /** Notes a counter's value. `grown(n)` waits until it is at least n higher; `growth()` says by how much. */
    async watch(name: string, labels?: Record<string, string | number>) {
      const before = await proxy.metric(name, labels);
      return {
        grown: async (by = 1) => (await proxy.waitForMetric(name, labels, before + by)) - before,
        growth: async () => (await proxy.metric(name, labels)) - before,
      };
    },
  };
}

export type Stage = Awaited<ReturnType<typeof setUp>>;
export type NetworkStage = Stage & { net: lab.Topology };

export function loopbackStage(
  { loopback }: { loopback: lab.Host },
  options?: lab.ProxyOptions,
): Promise<Stage> {
  return setUp({ client: loopback, proxy: loopback, target: loopback }, '127.0.0.1', options);
}

export async function networkStage(owner: lab.Lab, options?: lab.ProxyOptions): Promise<NetworkStage> {
  const net = await lab.topology(owner);
  return { ...(await setUp(net, lab.TARGET.ipv4, options)), net };
}

/** One stage for a whole `describe` block. Its members are there once the tests run. */
export function shared<T extends object>(create: (owner: lab.Lab) => Promise<T>): T {
  const owner = lab.suiteLab();
  const stage = {} as T;
  beforeAll(async () => void Object.assign(stage, await create(owner)));
  return stage;
}

/** Opens a tunnel, and learns where the target must send to reach its client. */
export async function openReturnPath(
  connection: Connection,
  target: lab.UdpTarget,
  fields?: Overrides,
  via?: 'datagram' | 'capsule',
): Promise<{ tunnel: Stream; back: lab.Endpoint }> {
  const tunnel = await connection.udp(target, fields);
  await target.drain();
  expect(await tunnel.echo('return path', via)).toBe('return path');
  const { from } = (await target.drain()).findLast(({ data }) => data.toString() === 'return path')!;
  return { tunnel, back: from };
}

/** Sends until a reply comes, for a path that may lose packets. */
export async function echoDespiteLoss(tunnel: Stream, text: string): Promise<void> {
  await lab.waitFor(`an echo of ${text.slice(0, 20)}`, async () => {
    await tunnel.sendDatagram(text);
    while ((await tunnel.datagram(300)).payload.toString() !== text);
    return true;
  });
}
