// JavaScript, because the host agent runs it without a compiler.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer, isIPv6 } from 'node:net';

export async function openSocket({ kind, address, port, localAddress }) {
  if (kind === 'connect') {
    // Paused, so that nothing is read before the socket reaches its owner.
    const socket = connect({ host: address, port, localAddress }).pause();
    await once(socket, 'connect');
    return socket;
  }
  const socket =
    kind === 'listen'
      ? createServer().listen(port, address)
      : createSocket(isIPv6(address) ? 'udp6' : 'udp4').bind(port, address);
  await once(socket, 'listening');
  return socket;
}
