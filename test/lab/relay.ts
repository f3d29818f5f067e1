import type { Socket } from 'node:dgram';
import type { Host } from './host.js';
import type { Endpoint } from './targets.js';
import { Inbox } from './wait.js';

/** A NAT for one UDP client, in the test's own process, which shows the packets that pass. */
export class UdpRelay {
  readonly fromClient = new Inbox<Buffer>();
  readonly fromServer = new Inbox<{ packet: Buffer; source: string }>();
  passToServer = (_packet: Buffer): boolean => true;
  passToClient = (_packet: Buffer): boolean => true;
  private client?: Endpoint;
  private outside?: Socket;

  private constructor(
    private readonly host: Host,
    private readonly inside: Socket,
    private readonly server: Endpoint,
  ) {
    inside.on('message', (packet, sender) => {
      this.client = sender;
      this.fromClient.push(packet);
      if (this.passToServer(packet)) this.inject(packet);
    });
  }

  /** Clients in `host` dial the relay's `endpoint`; the server sees `source`. */
  static async start(host: Host, server: Endpoint, source: string): Promise<UdpRelay> {
    const relay = new UdpRelay(host, await host.udpSocket('127.0.0.1'), server);
    await relay.rebind(source);
    return relay;
  }

  get endpoint(): Endpoint {
    return { address: '127.0.0.1', port: this.inside.address().port };
  }

  /** Forgets the mapping and goes on from a new port, unknown to the client. */
  async rebind(source: string): Promise<void> {
    const outside = await this.host.udpSocket(source);
    this.outside?.close();
    this.outside = outside.on('message', (packet, sender) => {
      this.fromServer.push({ packet, source: sender.address });
      if (this.client && this.passToClient(packet))
        this.inside.send(packet, this.client.port, this.client.address);
    });
  }

  inject(packet: Buffer): void {
    this.outside!.send(packet, this.server.port, this.server.address);
  }
}
