/** One TCP tunnel on each HTTP version, from clients that are not ours: quic-go, nghttp2 and llhttp. */
import { once } from 'node:events';
import http from 'node:http';
import type { Duplex } from 'node:stream';
import { type Endpoint, hostPort, type KeyPair, type ProxyEndpoint } from '../../lab/index.js';
import type { ScriptedClient } from '../../peers/index.js';
import { tcpRequest } from '../../peers/wire.js';
import { dialHttp2, dialTls } from '../tcp/node-clients.js';

export interface Attempt {
  /** `200`, a status with its Proxy-Status, or `no handshake`. */
  answer: string;
  ended?(): Promise<unknown>;
}

const answerOf = (status: unknown, cause: unknown) => (status === 200 ? '200' : `${status} ${cause}`);

function endOf(stream: Duplex): () => Promise<unknown> {
  const ended = new Promise((resolve) => stream.on('error', resolve).on('end', resolve).on('close', resolve));
  stream.resume();
  return () => ended;
}

/** In the order HTTP/3, /2, /1.1. The proxy's token is sent only if `proxy` has one. */
export function onEveryVersion(
  client: ScriptedClient,
  proxy: ProxyEndpoint & { ca: string },
  target: Endpoint,
  pair?: KeyPair,
): Promise<Attempt[]> {
  const authority = hostPort(target.address, target.port);
  const headers = proxy.token ? { 'proxy-authorization': `Bearer ${proxy.token}` } : {};
  // The client must present even what it finds weak.
  const options = pair && { ...pair, ciphers: 'DEFAULT@SECLEVEL=0' };
  const versions: (() => Promise<Attempt>)[] = [
    async () => {
      const stream = await (await client.connect(proxy, pair)).request(tcpRequest(target));
      const response = await stream.response();
      return {
        answer: answerOf(response.status, response.headers['proxy-status']),
        ended: () => stream.ended(),
      };
    },
    async () => {
      const session = await dialHttp2(proxy, options);
      const stream = session.request({ ':method': 'CONNECT', ':authority': authority, ...headers });
      const [response] = await once(stream, 'response');
      return { answer: answerOf(response[':status'], response['proxy-status']), ended: endOf(stream) };
    },
    async () => {
      const socket = await dialTls(proxy, options);
      const request = http.request({
        createConnection: () => socket,
        method: 'CONNECT',
        path: authority,
        headers,
      });
      const [response] = await once(request.end(), 'connect');
      return {
        answer: answerOf(response.statusCode, response.headers['proxy-status']),
        ended: endOf(socket),
      };
    },
  ];
  return Promise.all(versions.map((attempt) => attempt().catch(() => ({ answer: 'no handshake' }))));
}
