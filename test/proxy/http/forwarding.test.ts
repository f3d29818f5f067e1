/** Plain http:// URLs, between Node's clients and Node's server. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { beforeAll, describe, expect, it } from 'vitest';
import {
  MAX_INTERIM_BYTES,
  MAX_RESPONSE_HEAD_BYTES,
} from '../../../dataplane/proxy/worker/http/origin-exchange.js';
import { type RunningProxy, startProxy, suiteLab, tcpTarget, waitFor } from '../../lab/vitest.js';
import { scriptedClient } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { freeTcpPort } from '../tcp/listener-fixture.js';
import { dialHttp2 } from '../tcp/node-clients.js';
import { clientOf, message, origin, rawOrigin } from './origins.js';

const { loopback } = suiteLab();
let proxy: RunningProxy;
beforeAll(async () => {
  const auth = { tokens: { secretName: 'tokens' }, header: 'X-Relay-Key' };
  proxy = await startProxy(loopback, { spec: { auth, accessLog: 'Full' } });
});

const logLine = (authority: string) =>
  waitFor('the log line', () =>
    proxy.logs.find(({ msg, target }) => msg === 'tunnel' && target === authority),
  );

describe.each(['1.1', '2'] as const)('an http:// URL on HTTP/%s', (version) => {
  const fetchRaw = async (response: string, after?: (socket: Socket) => unknown) =>
    (await clientOf(version, proxy))((await rawOrigin(loopback, response, after)).authority);

  it('reaches the origin without credentials or hop-by-hop fields, and is logged', async () => {
    const { authority, requests } = await origin(loopback, (_, response) => {
      const hopByHop = { connection: 'X-Hop', 'x-hop': '1', 'proxy-authenticate': 'Basic' };
      response.writeHead(404, { 'Set-Cookie': ['a=1, b', 'c=2'], ...hopByHop }).end('gone');
    });
    const hopByHop = { connection: 'X-Hop, keep-alive', 'x-hop': '1', 'proxy-connection': 'keep-alive' };
    const headers = {
      'x-relay-key': proxy.token,
      authorization: 'Basic b3JpZ2lu',
      cookie: ['a=1', 'b=2'],
      te: 'trailers',
    };
    const fetch = await clientOf(version, proxy);
    const response = await fetch(authority, {
      path: '/a/../%7e?q=1',
      headers: { ...headers, ...(version === '1.1' && { ...hopByHop, host: 'elsewhere.test' }) },
    });

    expect([response.status, String(await response.content())]).toEqual([404, 'gone']);
    expect(requests[0]!.url).toBe('/a/../%7e?q=1');
    expect(requests[0]!.headers).toEqual({
      host: authority,
      authorization: 'Basic b3JpZ2lu',
      cookie: 'a=1; b=2',
      via: `${version} masque-operator`,
      connection: 'close',
    });
    expect(response.headers).toMatchObject({
      'set-cookie': ['a=1, b', 'c=2'],
      via: '1.1 masque-operator',
      'proxy-status': `masque-operator;next-hop="${authority}"`,
    });
    for (const name of ['x-hop', 'proxy-authenticate', 'alt-svc'])
      expect(response.headers).not.toHaveProperty(name);
    expect(await logLine(authority)).toMatchObject({
      kind: 'http',
      httpVersion: version,
      identity: 'alice',
      status: 404,
      reason: 'the response is complete',
    });
  });

  it('carries content of any size and framing, one request after another on one connection', async () => {
    const { authority, requests } = await origin(loopback);
    const fetch = await clientOf(version, proxy);
    for (const size of [0, 1, 70_000, 12 << 20]) {
      const content = randomBytes(size);
      for (const headers of [{}, { 'content-length': String(size) }]) {
        // Node's server answers once it has content, so a large one is sent back while it still comes.
        const path = `/${size}`;
        const client = size > 1 ? await clientOf(version, proxy) : fetch;
        const response = await client(authority, { method: 'PUT', path, headers, content });
        expect((await response.content()).equals(content)).toBe(true);
      }
    }
    expect(requests).toHaveLength(8);
  });

  it('frames the content of a GET, so that the origin cannot read it as another request', async () => {
    const { authority, requests } = await origin(loopback);
    const content = message('GET /hidden HTTP/1.1', 'Host: a');
    const response = await (await clientOf(version, proxy))(authority, { content });
    expect(String(await response.content())).toBe(content);
    expect(requests.map(({ url }) => url)).toEqual(['/']);
  });

  it('sends no content for HEAD, 204 and 304, and stays in step', async () => {
    const { authority } = await origin(loopback, ({ url, method }, response) =>
      response
        .writeHead(Number(url!.slice(1)), method === 'HEAD' ? { 'content-length': 5 } : {})
        .end('hello'),
    );
    const fetch = await clientOf(version, proxy);
    const seen = [];
    for (const [method, path] of [
      ['HEAD', '/200'],
      ['GET', '/204'],
      ['GET', '/304'],
      ['GET', '/200'],
    ]) {
      const { status, headers, content } = await fetch(authority, { method, path });
      seen.push([status, headers['content-length'], String(await content())]);
    }
    expect(seen).toEqual([
      [200, '5', ''],
      [204, undefined, ''],
      [304, undefined, ''],
      [200, undefined, 'hello'],
    ]);
  });

  it.each([
    ['ends with its connection', `${message('HTTP/1.0 200 OK')}hello`],
    [
      'has trailers',
      `${message('HTTP/1.1 200 OK', 'Transfer-Encoding: chunked')}5\r\nhello\r\n0\r\nA: b\r\n\r\n`,
    ],
    [
      'is followed by another',
      `${message('HTTP/1.1 200 OK', 'Content-Length: 5')}hello${message('HTTP/1.1 500 No')}`,
    ],
  ])('delivers a response that %s', async (_, raw) => {
    expect(String(await (await fetchRaw(raw)).content())).toBe('hello');
  });

  it.each([
    ['is no HTTP', 'SSH-2.0-OpenSSH\r\n', 'http_protocol_error'],
    ['is cut short in its head', 'HTTP/1.1 200 OK\r\nA', 'http_response_incomplete'],
    [
      'has two lengths',
      message('HTTP/1.1 200 OK', 'Content-Length: 0', 'Content-Length: 1'),
      'http_protocol_error',
    ],
    [
      'has a length and chunks',
      message('HTTP/1.1 200 OK', 'Content-Length: 0', 'Transfer-Encoding: chunked'),
      'http_protocol_error',
    ],
    [
      'has another transfer coding',
      message('HTTP/1.1 200 OK', 'Transfer-Encoding: gzip, chunked'),
      'http_protocol_error',
    ],
    [
      'switches protocols',
      message('HTTP/1.1 101 Yes', 'Connection: Upgrade', 'Upgrade: x'),
      'http_protocol_error',
    ],
    [
      "asks for the proxy's password",
      message('HTTP/1.1 407 Give', 'Content-Length: 0'),
      'http_protocol_error',
    ],
    [
      'has too large a head',
      message('HTTP/1.1 200 OK', `A: ${'a'.repeat(MAX_RESPONSE_HEAD_BYTES)}`),
      'http_response_header_section_size',
    ],
  ])('answers 502 for a response that %s', async (_, raw, error) => {
    const { status, headers } = await fetchRaw(raw);
    expect([status, headers['proxy-status']]).toEqual([502, expect.stringContaining(`error=${error};`)]);
  });

  it.each([
    ['closes', 'Content-Length: 9', (socket: Socket) => socket.end()],
    ['closes', 'Transfer-Encoding: chunked', (socket: Socket) => socket.end()],
    ['resets', 'Connection: close', (socket: Socket) => socket.resetAndDestroy()],
  ])('shows the client that the origin %s in the middle, with %s', async (_, framing, breakOff) => {
    const { authority, connections } = await rawOrigin(
      loopback,
      `${message('HTTP/1.1 200 OK', framing)}5\r\nhe`,
      () => {},
    );
    const response = await (await clientOf(version, proxy))(authority);
    breakOff(connections[0]!);
    await expect(response.content()).rejects.toThrow();
  });

  it('is refused as a tunnel is: for its credentials, by the policy, and by a closed port', async () => {
    const { authority, requests } = await origin(loopback);
    const stranger = await clientOf(version, proxy, 'wrong');
    const refused = await stranger(authority, { headers: { authorization: `Bearer ${proxy.token}` } });
    expect([refused.status, refused.headers['alt-svc'], requests]).toEqual([407, undefined, []]);
    const closed = await (await clientOf(version, proxy))(`127.0.0.1:${await freeTcpPort()}`);
    expect([closed.status, closed.headers['proxy-status']]).toEqual([
      502,
      expect.stringContaining('connection_refused'),
    ]);

    const strict = await startProxy(loopback, { spec: { targets: [] } });
    expect((await (await clientOf(version, strict))(authority)).status).toBe(403);
    expect(requests).toEqual([]);
  });

  it('counts Max-Forwards down, and stops at 0', async () => {
    const { authority, requests } = await origin(loopback);
    const options = async (hops: string) =>
      (
        await (
          await clientOf(version, proxy)
        )(authority, { method: 'OPTIONS', headers: { 'max-forwards': hops } })
      ).status;
    expect([await options('3'), await options('0')]).toEqual([200, 501]);
    expect(requests.map(({ headers }) => headers['max-forwards'])).toEqual(['2']);
  });

  it('holds the origin back while the client does not read, and then delivers everything', async () => {
    const content = randomBytes(64 << 20);
    const { authority, connections } = await rawOrigin(loopback, message('HTTP/1.0 200 OK'), (socket) =>
      socket.end(content),
    );
    const response = await (await clientOf(version, proxy))(authority);
    let before = -1;
    const carried = await waitFor('the download to stall', async () => {
      const now = (await proxy.admin.items('tunnels')).find(
        ({ target }) => target === authority,
      ).bytesToClient;
      return before === (before = now) && now;
    });
    expect(carried).toBeLessThan(content.length / 2);
    expect(connections[0]!.writableFinished).toBe(false);
    expect((await response.content()).equals(content)).toBe(true);
  });
});

describe.runIf(canRun('http:// URLs on HTTP/3', 'go'))('an http:// URL on HTTP/3', () => {
  it("carries content both ways, with the request's priority", async () => {
    const { authority } = await origin(loopback);
    const connection = await (await scriptedClient(loopback)).connect(proxy);
    const pseudo = { ':method': 'POST', ':scheme': 'http', ':authority': authority, ':path': '/' };
    const stream = await connection.request({ ...pseudo, priority: 'u=1' });
    await stream.send('hello');
    expect(await stream.response()).toMatchObject({ status: 200, headers: { via: '1.1 masque-operator' } });
    expect(String(await stream.read(5))).toBe('hello');
    const priorities = await waitFor('the priority', async () => (await proxy.admin.items('priorities'))[0]);
    expect(priorities).toMatchObject({ urgency: 1 });
    await stream.end();
    expect(await logLine(authority)).toMatchObject({ httpVersion: '3', reason: 'the response is complete' });
  });
});

describe('a proxy that allows an identity one tunnel', () => {
  it('counts a request until its response is complete, and finishes it through a drain', async () => {
    const strict = await startProxy(loopback, { spec: { limits: { perIdentity: [{ tunnels: 1 }] } } });
    const head = message('HTTP/1.1 200 OK', 'Content-Length: 5');
    const { authority, connections } = await rawOrigin(loopback, `${head}he`, () => {});
    const first = await (await clientOf('1.1', strict))(authority);
    expect((await (await clientOf('2', strict))(authority)).status).toBe(429);

    strict.process.signal('SIGTERM');
    await waitFor('the drain', async () => (await strict.admin.request('/readyz')).status !== 200);
    connections[0]!.end('llo');
    expect(String(await first.content())).toBe('hello');
    expect(await strict.process.exited).toMatchObject({ code: 0 });
  });
});

describe('a proxy with a short idle timeout', () => {
  it('answers 504 for an origin that stays silent', async () => {
    const impatient = await startProxy(loopback, { spec: { limits: { idleTimeout: '1s' } } });
    const { authority } = await rawOrigin(loopback, '', () => {});
    const { status, headers } = await (await clientOf('1.1', impatient))(authority);
    expect([status, headers['proxy-status']]).toEqual([
      504,
      expect.stringContaining('http_response_timeout'),
    ]);
  });
});

describe('an http:// URL on HTTP/2', () => {
  async function open(authority: string, headers: object = {}, options: object = {}) {
    const pseudo = { ':method': 'POST', ':scheme': 'http', ':authority': authority, ':path': '/' };
    const session = await dialHttp2(proxy);
    const stream = session.request(
      { ...pseudo, 'proxy-authorization': `Bearer ${proxy.token}`, ...headers },
      options,
    );
    return stream.on('error', () => {});
  }

  it("passes the origin's 100 Continue on, and takes trailers for the end", async () => {
    const { authority, requests } = await origin(loopback);
    const stream = await open(authority, { expect: '100-continue' }, { waitForTrailers: true });
    await once(stream, 'continue');
    stream.on('wantTrailers', () => stream.sendTrailers({ digest: 'x' })).end('hello');
    expect(String(Buffer.concat(await stream.toArray()))).toBe('hello');
    expect(requests[0]!.complete).toBe(true);
  });

  it('passes interim responses on up to a limit', async () => {
    const hint = message('HTTP/1.1 103 Early Hints', `Link: ${'a'.repeat(MAX_INTERIM_BYTES / 3)}`);
    const stream = await open(
      (await rawOrigin(loopback, hint.repeat(5) + message('HTTP/1.1 204 Done'))).authority,
    );
    const interim: unknown[] = [];
    stream.on('headers', (head) => interim.push(head[':status'])).end();
    expect([(await once(stream, 'response'))[0][':status'], interim]).toEqual([204, [103, 103]]);
  });

  it.each([
    ['longer than its Content-Length', { 'content-length': '2' }],
    ['shorter than its Content-Length', { 'content-length': '9' }],
    ['with a method in lower case', { ':method': 'connect' }],
    ['with a path that is a URL', { ':path': 'http://elsewhere.test/' }],
    ['with a length that is no number', { 'content-length': '5, 5' }],
  ])('answers 400 to a request %s, and the origin gets no whole request', async (_, headers) => {
    const { authority, requests } = await origin(loopback, (request) =>
      request.on('error', () => {}).resume(),
    );
    const stream = (await open(authority, headers)).end('hello');
    expect((await once(stream, 'response'))[0][':status']).toBe(400);
    await logLine(authority);
    expect(requests.filter(({ complete }) => complete)).toEqual([]);
  });

  it("closes the origin's connection when the client gives up", async () => {
    const { address, port, connections } = await tcpTarget(loopback, '127.0.0.1', {
      serve: (socket) => socket.resume(),
    });
    const stream = (await open(`${address}:${port}`)).end();
    await waitFor('the request', () => connections[0]?.bytesRead);
    stream.close(8);
    await waitFor('the reset', () => connections[0]!.destroyed);
    expect(await logLine(`${address}:${port}`)).toMatchObject({ status: 0 });
  });
});
