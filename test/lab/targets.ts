import type { AddressInfo, Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import type { Host } from './host.js';
import { Scripted } from './scripted.js';
import { waitFor } from './wait.js';

export interface Endpoint {
  address: string;
  port: number;
}

export interface SeenPacket {
  from: Endpoint;
  /** The whole byte: DSCP in the upper six bits, ECN in the lower two. */
  tos: number;
  data: Buffer;
}

export interface OutgoingPacket {
  data: Buffer;
  tos?: number;
  /** Sends `data` as one GSO batch of packets of this size. */
  segment?: number;
}

export interface Flood {
  mbit: number;
  /** Of each payload. 1100 unless given. */
  size?: number;
  /** 30 unless given. */
  seconds?: number;
  tos?: number;
  /** Packets in each GSO batch. 8 unless given. */
  burst?: number;
}

const UDP_TARGET = fileURLToPath(new URL('udp-target.py', import.meta.url));

export class UdpTarget implements Endpoint {
  private readonly seen: SeenPacket[] = [];

  constructor(
    readonly address: string,
    readonly port: number,
    private readonly program: Scripted,
  ) {}

  /** Waits for the next `count` packets that no earlier call has returned. */
  async take(count = 1): Promise<SeenPacket[]> {
    await waitFor(`${count} packets at the target`, async () => (await this.collect()) >= count);
    return this.seen.splice(0, count);
  }

  /** Every packet so far that no earlier call has returned. */
  async drain(): Promise<SeenPacket[]> {
    return this.seen.splice(0, await this.collect());
  }

  /** How many packets have ever arrived. */
  total(): Promise<number> {
    return this.program.call('total');
  }

  send(to: Endpoint, packets: OutgoingPacket[]): Promise<void> {
    return this.program.call('send', { to, packets });
  }

  /** Starts sending zeros at a steady rate, and returns at once. */
  flood(to: Endpoint, flood: Flood): Promise<void> {
    return this.program.call('flood', { to, ...flood });
  }

  stopFloods(): Promise<void> {
    return this.program.call('stop_floods');
  }

  async close(): Promise<void> {
    await this.program.process.stop('SIGKILL');
  }

  private async collect(): Promise<number> {
    const packets = await this.program.call<(Omit<SeenPacket, 'data'> & { data: string })[]>('drain');
    return this.seen.push(...packets.map((packet) => ({ ...packet, data: Buffer.from(packet.data, 'hex') })));
  }
}

/** Records each packet and, unless `echo` is false, sends it back with the TOS byte that it came with. */
export async function udpTarget(
  host: Host,
  address: string,
  { port = 0, echo = true } = {},
): Promise<UdpTarget> {
  const program = new Scripted(host.spawn('python3', ['-IS', UDP_TARGET]));
  return new UdpTarget(address, await program.call<number>('bind', { address, port, echo }), program);
}

/** Serves each connection with `serve`, in the test's own process. By default it echoes until the client ends. */
export async function tcpTarget(
  host: Host,
  address: string,
  { port = 0, serve = (socket: Socket): unknown => socket.pipe(socket) } = {},
): Promise<Endpoint & { connections: Socket[] }> {
  const connections: Socket[] = [];
  const server = await host.listen(address, port);
  server.on('connection', (socket) => {
    connections.push(socket.on('error', () => {})); // a reset shows in `socket.errored`
    serve(socket);
  });
  return { address, port: (server.address() as AddressInfo).port, connections }; // a TCP server has no path
}
