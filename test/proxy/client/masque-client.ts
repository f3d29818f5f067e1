/** Runs the built client in a host of the lab, as a user would. */
import type { Socket } from 'node:dgram';
import {
  hostPort,
  Inbox,
  MASQUE,
  waitFor,
  type Endpoint,
  type Host,
  type Process,
  type ProxyEndpoint,
} from '../../lab/index.js';

type AnyProxy = ProxyEndpoint & { template?: string };

/** The user's own settings must not reach a test. */
const CLEAN = { MASQUE_TOKEN: undefined, MASQUE_CONFIG: undefined };

export const textOf = ({ address, port }: Endpoint) => hostPort(address, port);

export function proxyFlags(proxy: AnyProxy): string[] {
  const url = proxy.template ?? `https://${textOf(proxy)}`;
  return ['--proxy', url, '--ca', proxy.caFile, ...(proxy.token ? ['--token', proxy.token] : [])];
}

export function masque(
  host: Host,
  args: string[],
  options: { env?: Record<string, string>; input?: Buffer } = {},
) {
  return host.attempt(process.execPath, [MASQUE, ...args], { ...options, env: { ...CLEAN, ...options.env } });
}

export async function masqueUdp(host: Host, target: Endpoint, flags: string[]) {
  const program = host.spawn(process.execPath, [MASQUE, 'udp', textOf(target), ...flags], { env: CLEAN });
  const [, port] = await program.waitForOutput(/^Forwarding \S+:(\d+) to /m);
  return { program, local: { address: '127.0.0.1', port: Number(port) } };
}

export async function masqueIp(host: Host, flags: string[]) {
  const program = host.spawn(process.execPath, [MASQUE, 'ip', ...flags], { env: CLEAN });
  const [, addresses] = await program.waitForOutput(/^\S+ is up: (.*), MTU \d+$/m);
  return { program, addresses: addresses!.split(', ') };
}

export function waitForConnections(program: Process, count: number) {
  return waitFor(
    `connection ${count}`,
    () => {
      const lines = program.stderr.match(/^Connected to .*/gm) ?? [];
      if (lines.length < count) throw new Error(program.tail());
      return lines[count - 1];
    },
    60_000,
  );
}

/** A local program that talks to the forwarded port. */
export class LocalSender {
  readonly replies = new Inbox<string>();

  private constructor(
    private readonly socket: Socket,
    private readonly to: Endpoint,
  ) {
    socket.on('message', (data) => this.replies.push(data.toString()));
  }

  static async open(host: Host, to: Endpoint): Promise<LocalSender> {
    return new LocalSender(await host.udpSocket(to.address), to);
  }

  send(text: string): void {
    this.socket.send(text, this.to.port, this.to.address);
  }

  /** Sends once: nothing may be lost. */
  echo(text: string): Promise<string> {
    this.send(text);
    return this.replies.take(`the echo of ${text.slice(0, 20)}`, (reply) => reply === text);
  }

  /** Sends until an echo comes, across an outage. */
  async echoEventually(text: string): Promise<string> {
    const again = setInterval(() => this.send(text), 200);
    return this.echo(text).finally(() => clearInterval(again));
  }
}

export function ping(host: Host, address: string, ...flags: string[]): Promise<string> {
  return host.run('ping', ['-n', '-c', '1', '-i', '0.2', '-w', '30', ...flags, address]);
}
