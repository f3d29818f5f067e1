/** Many short tunnels of every kind, from a client process that does not clean up after itself. */
import { fileURLToPath } from 'node:url';
import type { AddressInfo } from 'node:net';
import type { Host, ProxyEndpoint } from '../lab/index.js';

/** Where the echoes listen, on both addresses. */
export interface ChurnTargets {
  ipv4: string;
  ipv6: string;
  /** A name of the target, if the proxy can resolve one. */
  name?: string;
  /** Whether the proxy has bound UDP on, at an address that the target can answer. */
  bound?: boolean;
  udpPort: number;
  tcpPort: number;
}

export interface ChurnPlan {
  proxy: ProxyEndpoint;
  targets: ChurnTargets;
  tunnels: number;
  seed: number;
  /** Also leave tunnels to the proxy's idle timeout, and end by vanishing with connections open. */
  abandon?: boolean;
}

/** The number of tunnels by kind, by HTTP version and by how they ended. */
export type Tally = Record<string, number>;

const CLIENT = fileURLToPath(new URL('churn-client.ts', import.meta.url));

/** Echoes that keep nothing, unlike the lab's. */
export async function churnTargets(
  host: Host,
  addresses: Omit<ChurnTargets, 'udpPort' | 'tcpPort'>,
): Promise<ChurnTargets> {
  const udp = await host.udpSocket('::');
  udp.setRecvBufferSize(4 << 20);
  udp.on('message', (packet, { address, port }) => udp.send(packet, port, address, () => {}));
  const tcp = await host.listen('::');
  tcp.on('connection', (socket) => socket.on('error', () => {}).pipe(socket)); // Resets are expected.
  const tcpPort = (tcp.address() as AddressInfo).port; // A TCP server has no path.
  return { ...addresses, udpPort: udp.address().port, tcpPort };
}

/** Fails unless every tunnel opened and carried its packet. */
export async function churn(host: Host, { proxy, ...plan }: ChurnPlan): Promise<Tally> {
  const { address, port, caFile, token } = proxy;
  const input = JSON.stringify({ ...plan, proxy: { address, port, caFile, token } });
  const timeout = 120_000 + 30 * plan.tunnels;
  const { stdout, stderr } = await host.attempt(process.execPath, ['--import=tsx', CLIENT], {
    input,
    timeout,
  });
  if (!stdout) throw new Error(`The churning client failed:\n${stderr.slice(-4000)}`);
  return JSON.parse(stdout);
}
