/** Node's own TLS, HTTP/1.1 and HTTP/2 (nghttp2) as clients of a proxy on loopback. They close with the test. */
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { onTestFinished } from 'vitest';
import { hostPort, type Endpoint } from '../../lab/index.js';

type Proxy = Endpoint & { ca: string; token?: string };

export async function dialTls(
  { address, port, ca }: Proxy,
  options: tls.ConnectionOptions = {},
): Promise<tls.TLSSocket> {
  const socket = tls.connect({ host: address, port, ca, ...options });
  socket.allowHalfOpen = true;
  onTestFinished(() => void socket.destroy());
  await once(socket, 'secureConnect');
  return socket.on('error', () => {}); // a reset shows in `socket.errored`
}

export async function dialHttp2(
  proxy: Proxy,
  options?: tls.ConnectionOptions,
): Promise<http2.ClientHttp2Session> {
  const socket = await dialTls(proxy, { ALPNProtocols: ['h2'], ...options });
  const session = http2.connect('https://proxy.test', {
    createConnection: () => socket,
    maxSessionMemory: 1000,
  });
  onTestFinished(() => session.destroy());
  await once(session, 'remoteSettings');
  return session.on('error', () => {});
}

/** An open TCP tunnel. */
export async function connectOver(version: '2' | '1.1', proxy: Proxy, target: Endpoint): Promise<Duplex> {
  const authority = hostPort(target.address, target.port);
  const headers = { 'proxy-authorization': `Bearer ${proxy.token}` };
  if (version === '2') {
    const stream = (await dialHttp2(proxy)).request({
      ':method': 'CONNECT',
      ':authority': authority,
      ...headers,
    });
    const [{ ':status': status }] = await once(stream, 'response');
    if (status !== 200) throw new Error(`the proxy answered ${status}`);
    return stream.on('error', () => {});
  }
  const socket = await dialTls(proxy);
  const request = http.request({
    createConnection: () => socket,
    method: 'CONNECT',
    path: authority,
    headers,
  });
  const [{ statusCode }, , rest] = await once(request.end(), 'connect');
  if (statusCode !== 200) throw new Error(`the proxy answered ${statusCode}`);
  socket.unshift(rest);
  return socket;
}
