/** The dialer on real loopback sockets. */
import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import { expect, it, onTestFinished, vi } from 'vitest';
import { type Dialled, directDialer } from '../../../../dataplane/proxy/worker/tunnel/dialer.js';
import type { Refusal } from '../../../../dataplane/wire/proxy-status.js';

const onread = { buffer: Buffer.alloc(16), callback: () => true };

async function listen() {
  const server = net.createServer((socket) => socket.on('error', () => {}).resume());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return (server.address() as net.AddressInfo).port;
}

const dialTcp = (addresses: string[], port: number) =>
  new Promise<Dialled<net.Socket> | Refusal>((done) => directDialer.tcp({ addresses, port }, onread, done));

it('goes on to the next TCP address when one refuses, and says why when none is left', async () => {
  const port = await listen();
  const result = await dialTcp(['127.0.0.2', '127.0.0.1'], port);
  if ('socket' in result) result.socket.destroy();
  expect(result).toMatchObject({ nextHop: `127.0.0.1:${port}` });
  expect(await dialTcp(['127.0.0.2'], port)).toMatchObject({ status: 502, error: 'connection_refused' });
});

it('reports nothing of a TCP dial that was cancelled', async () => {
  const port = await listen();
  const done = vi.fn();
  directDialer.tcp({ addresses: ['127.0.0.1'], port }, onread, done)();
  await dialTcp(['127.0.0.2'], port);
  expect(done).not.toHaveBeenCalled();
});

it('gives a UDP socket that reaches its next hop', async () => {
  const target = dgram.createSocket('udp4');
  await once(target.bind(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void target.close());
  const { port } = target.address();
  const result = directDialer.udp({ addresses: ['127.0.0.1'], port }, { onPacket() {}, onError() {} });
  if (!('socket' in result)) throw new Error(result.details);
  onTestFinished(() => result.socket.close());
  result.socket.send(Buffer.from('hello'), 0, 5, 0);
  expect(String((await once(target, 'message'))[0])).toBe('hello');
  expect(result.nextHop).toBe(`127.0.0.1:${port}`);
});
