/** A target on this machine that sends back what it gets: UDP with its ECN mark, and TCP. */
import { once } from 'node:events';
import net from 'node:net';
import { threadEngine } from '../io/engine.js';
import { UdpSocket } from '../io/udp-socket.js';
import type { Endpoint } from '../wire/packet.js';

export function udpEcho(local: Endpoint): UdpSocket {
  const socket: UdpSocket = UdpSocket.bind(threadEngine(), local, {
    onPacket: (bytes, start, end, tos) => socket.sendTo(socket.sender, bytes, start, end, tos),
    // An error here means that a sender has gone. The echo goes on for the others.
    onError() {},
  });
  return socket;
}

export async function tcpEcho(address: string): Promise<{ local: Endpoint; close(): void }> {
  const server = net.createServer((socket) => socket.on('error', () => {}).pipe(socket));
  await once(server.listen(0, address), 'listening');
  // `address()` is a string only for a unix socket.
  const { port } = server.address() as net.AddressInfo;
  return { local: { address, port }, close: () => server.close() };
}
