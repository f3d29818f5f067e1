import type { NamespaceHost } from '../lab/index.js';
import type { Direction } from './load-generator.js';

export interface IperfOptions {
  seconds: number;
  /** Seconds before those, which are not counted. */
  warmUp?: number;
  /** The kernel's congestion control, by default its own choice. */
  congestion?: string;
}

/** One TCP stream between `client` and a server at `address` in `target`. */
export async function iperf(
  { client, target }: Record<'client' | 'target', NamespaceHost>,
  address: string,
  direction: Direction,
  { seconds, warmUp = 0, congestion }: IperfOptions,
): Promise<{ mbit: number }> {
  const server = target.spawn('iperf3', ['--server', '--one-off', '--forceflush', '--bind', address]);
  await server.waitForOutput(/listening/);
  const report = await client.run('iperf3', [
    ...['--client', address, '--json', '--time', String(Math.ceil(seconds)), '--omit', String(warmUp)],
    ...(direction === 'to_client' ? ['--reverse'] : []),
    ...(congestion ? ['--congestion', congestion] : []),
  ]);
  await server.exited;
  return { mbit: JSON.parse(report).end.sum_received.bits_per_second / 1e6 };
}
