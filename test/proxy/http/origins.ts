/** Origins for plain http:// URLs, and clients that ask a proxy for them. All are on loopback. */
import { once } from 'node:events';
import http from 'node:http';
import type { ClientHttp2Session, IncomingHttpHeaders, OutgoingHttpHeaders } from 'node:http2';
import type { AddressInfo, Socket } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { type Host, hostPort, type RunningProxy, tcpTarget } from '../../lab/index.js';
import { dialHttp2, dialTls } from '../tcp/node-clients.js';

export const message = (...lines: string[]): string => `${lines.join('\r\n')}\r\n\r\n`;

/** Node's HTTP server. By default it sends the request's content back. */
export async function origin(
  host: Host,
  serve: http.RequestListener = (request, response) => request.pipe(response),
) {
  const requests: http.IncomingMessage[] = [];
  const server = http.createServer((request, response) => {
    requests.push(request);
    serve(request, response);
  });
  const listener = (await host.listen('127.0.0.1')).on('connection', (socket) =>
    server.emit('connection', socket),
  );
  const authority = hostPort('127.0.0.1', (listener.address() as AddressInfo).port); // a TCP server has no path
  return { authority, requests };
}

/** Answers the first bytes of each connection with `response`, and then does `after`. */
export async function rawOrigin(
  host: Host,
  response: string,
  after = (socket: Socket): unknown => socket.end(),
) {
  const serve = (socket: Socket) =>
    socket.once('data', () => socket.write(response, 'latin1', () => after(socket)));
  const { address, port, connections } = await tcpTarget(host, '127.0.0.1', { serve });
  return { authority: hostPort(address, port), connections };
}

export interface Request {
  method?: string;
  path?: string;
  headers?: OutgoingHttpHeaders;
  content?: Buffer | string;
}

export interface Response {
  status: number;
  headers: IncomingHttpHeaders;
  /** Rejects if the response is cut short. */
  content(): Promise<Buffer>;
}

export type Fetch = (authority: string, request?: Request) => Promise<Response>;

function overHttp2(session: ClientHttp2Session, credentials: OutgoingHttpHeaders): Fetch {
  return async (authority, { method = 'GET', path = '/', headers, content } = {}) => {
    const pseudo = { ':method': method, ':scheme': 'http', ':authority': authority, ':path': path };
    const stream = session.request(
      { ...pseudo, ...credentials, ...headers },
      { endStream: content === undefined },
    );
    if (content !== undefined) stream.end(content);
    const [head] = await once(stream, 'response');
    stream.on('error', () => {});
    const read = async (): Promise<Buffer> => {
      const bytes = await buffer(stream);
      if (stream.rstCode) throw new Error(`reset with ${stream.rstCode}`);
      return bytes;
    };
    return { status: head[':status'], headers: head, content: read };
  };
}

/** Node's client of that version, on one connection that must stay open for all its requests. */
export async function clientOf(
  version: '2' | '1.1',
  proxy: RunningProxy,
  token = proxy.token,
): Promise<Fetch> {
  const credentials = { 'proxy-authorization': `Bearer ${token}` };
  if (version === '2') return overHttp2(await dialHttp2(proxy), credentials);
  const unused = [await dialTls(proxy)];
  const agent = Object.assign(new http.Agent({ keepAlive: true, maxSockets: 1 }), {
    createConnection(_: unknown, fail: (error: Error) => void) {
      return unused.pop() ?? fail(new Error('the proxy did not keep the connection'));
    },
  });
  return async (authority, { method = 'GET', path = '/', headers, content } = {}) => {
    const all = { host: authority, ...credentials, ...headers };
    const request = http.request({ agent, method, path: `http://${authority}${path}`, headers: all });
    if (content !== undefined && !all['content-length']) request.setHeader('transfer-encoding', 'chunked');
    const [response] = await once(request.end(content), 'response');
    request.on('error', () => {});
    return { status: response.statusCode, headers: response.headers, content: () => buffer(response) };
  };
}
