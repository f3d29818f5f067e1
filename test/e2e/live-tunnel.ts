import type { Socket } from 'node:dgram';
import { onTestFinished } from 'vitest';
import { hostPort, waitFor, type Endpoint, type Process } from '../lab/index.js';
import type { Stage } from './shared-cluster.js';

const INTERVAL_MS = 20;

/** `masque udp` with numbered packets flowing through it to an echo, until the test ends. */
export class LiveTunnel {
  sent = 0;
  private readonly unanswered = new Set<number>();
  private newestReply = -1;
  private readonly timer: NodeJS.Timeout;

  private constructor(
    readonly client: Process,
    socket: Socket,
    port: number,
  ) {
    socket.on('message', (reply) => {
      this.unanswered.delete(Number(reply));
      this.newestReply = Number(reply);
    });
    this.timer = setInterval(() => {
      this.unanswered.add(this.sent);
      socket.send(String(this.sent++), port, '127.0.0.1');
    }, INTERVAL_MS);
  }

  /** `config` is what `kubectl masque client-config` printed. */
  static async open(
    { cluster, client }: Stage,
    config: string,
    echo: Endpoint,
    env = cluster.env,
  ): Promise<LiveTunnel> {
    const args = [
      'udp',
      hostPort(echo.address, echo.port),
      '--config',
      cluster.lab.file('client.yaml', config),
    ];
    const forwarder = client.spawn('masque', args, { env });
    const [, port] = await forwarder.waitForOutput(/Forwarding 127\.0\.0\.1:(\d+)/);
    const tunnel = new LiveTunnel(forwarder, await client.udpSocket('127.0.0.1'), Number(port));
    onTestFinished(async () => {
      clearInterval(tunnel.timer);
      await forwarder.stop();
    });
    await tunnel.lost();
    return tunnel;
  }

  /** Waits for the echo of a packet that is yet to be sent, and gives the earlier ones that have none. */
  async lost(): Promise<number[]> {
    const mark = this.sent;
    await waitFor('the tunnel to carry new packets', () => this.newestReply >= mark + 10);
    return [...this.unanswered].filter((number) => number < mark);
  }
}
