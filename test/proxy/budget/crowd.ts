/** TCP tunnels of quic-go and of Node's own clients, from a host of the lab, and what they cost the proxy. */
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import type { Duplex, Writable } from 'node:stream';
import tls from 'node:tls';
import { type Endpoint, hostPort } from '../../lab/index.js';
import { tcpRequest } from '../../peers/index.js';
import type { NetworkStage } from '../stage.js';

export const MIB = 1 << 20;
const CHUNK = Buffer.alloc(MIB / 4);

export type Version = '3' | '2' | '1.1';

/** A tunnel whose client reads nothing. */
export interface Sender {
  /** Resolves once flow control has let all of it go. */
  send(bytes: number): Promise<void>;
  /** Closes its whole connection. */
  hangUp(): void;
}

export async function pour(stream: Writable, bytes: number): Promise<void> {
  for (let sent = 0; sent < bytes; sent += CHUNK.length) {
    await new Promise<void>((resolve, reject) =>
      stream.write(CHUNK, (error) => (error ? reject(error) : resolve())),
    );
  }
}

async function dialTls({ net, proxy }: NetworkStage, protocol: string): Promise<tls.TLSSocket> {
  const tcp = await net.client.connect(proxy.address, proxy.port);
  const socket = tls.connect({ socket: tcp, host: proxy.address, ca: proxy.ca, ALPNProtocols: [protocol] });
  await once(socket, 'secureConnect');
  return socket.on('error', () => {});
}

function expectSuccess(status: unknown): void {
  if (status !== 200) throw new Error(`the proxy answered ${status}`);
}

export async function http1Tunnel(stage: NetworkStage, target: Endpoint, token: string): Promise<Duplex> {
  const socket = await dialTls(stage, 'http/1.1');
  const request = http.request({
    createConnection: () => socket,
    method: 'CONNECT',
    path: hostPort(target.address, target.port),
    headers: { 'proxy-authorization': `Bearer ${token}` },
  });
  expectSuccess((await once(request.end(), 'connect'))[0].statusCode);
  return socket.pause();
}

/** Opens `count` tunnels on one connection, or on HTTP/1.1 one connection for each. */
export async function openSenders(
  stage: NetworkStage,
  version: Version,
  target: Endpoint,
  token: string,
  count: number,
): Promise<Sender[]> {
  const each = (open: () => Promise<Sender>) => Promise.all(Array.from({ length: count }, open));
  const sender = (stream: Duplex, socket = stream): Sender => ({
    send: (bytes) => pour(stream, bytes),
    hangUp: () => void socket.destroy(),
  });
  const credentials = { 'proxy-authorization': `Bearer ${token}` };
  if (version === '1.1') return each(async () => sender(await http1Tunnel(stage, target, token)));
  if (version === '3') {
    const connection = await stage.connect({ idleMs: 300_000 });
    return each(async () => {
      const tunnel = await connection.tunnel({ ...tcpRequest(target), ...credentials }, { stalled: true });
      return {
        hangUp: () => void connection.close(),
        async send(bytes) {
          for (let sent = 0; sent < bytes; sent += CHUNK.length)
            await tunnel.send(CHUNK.subarray(0, 1024), CHUNK.length / 1024);
        },
      };
    });
  }
  const socket = await dialTls(stage, 'h2');
  const session = http2.connect('https://proxy.test', {
    createConnection: () => socket,
    maxSessionMemory: 1000,
  });
  session.on('error', () => {});
  return each(async () => {
    const authority = hostPort(target.address, target.port);
    const stream = session.request({ ':method': 'CONNECT', ':authority': authority, ...credentials });
    expectSuccess((await once(stream, 'response'))[0][':status']);
    return sender(
      stream.on('error', () => {}),
      socket,
    );
  });
}

/** The most that the process has had resident, and what the sockets of its host hold now, as the kernel says. */
export async function memoryOf({ net, proxy }: NetworkStage): Promise<{ resident: number; sockets: number }> {
  const status = fs.readFileSync(`/proc/${proxy.process.pid}/status`, 'utf8');
  const listing = await net.proxy.run('ss', ['--tcp', '--udp', '--all', '--memory', '--numeric']);
  let sockets = 0;
  for (const [, unread, reserved, queued] of listing.matchAll(/skmem:\(r(\d+),.*?,f(\d+),w(\d+)/g))
    // A socket that has overdrawn its reserve has a negative one, which ss prints without a sign.
    sockets += Number(unread) + Math.max(0, Number(reserved) | 0) + Number(queued);
  return { resident: Number(/VmHWM:\s+(\d+)/.exec(status)![1]) * 1024, sockets };
}
