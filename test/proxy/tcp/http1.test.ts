/** HTTP/1.1, byte for byte. */
import { text } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import { startProxy, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { bytes, datagramCapsule } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { watchLimit } from '../../unit/http/http2-fixture.js';
import { listen } from './listener-fixture.js';
import { dialTls } from './node-clients.js';

const message = (...lines: string[]) => `${lines.join('\r\n')}\r\n\r\n`;
const UPGRADE = ['Host: proxy.test', 'Connection: Upgrade', 'Upgrade: connect-udp'];

/** Sends all of `request` and gives all of the reply. */
async function exchange(server: Awaited<ReturnType<typeof listen>>, request: string): Promise<string> {
  return text((await dialTls(server)).end(request));
}

describe('an HTTP/1.1 request', () => {
  it.each([
    ['/u/a/1/?x', 'proxy.test'],
    ['https://other.test:4443/u/a/1/?x', 'other.test:4443'],
  ])(
    'to upgrade %s is an Extended CONNECT, and may have content right behind it',
    async (target, authority) => {
      const server = await listen();
      const lines = [
        'Host: proxy.test',
        'connection: keep-alive, UPGRADE',
        'Upgrade: Connect-UDP',
        'Priority: u=1',
        'priority: i',
      ];
      const reply = await exchange(server, `${message(`GET ${target} HTTP/1.1`, ...lines)}early`);
      expect(reply).toBe(
        `${message('HTTP/1.1 101 Switching Protocols', `alt-svc: h3=":${server.port}"; ma=86400`, 'connection: Upgrade', 'upgrade: connect-udp')}early`,
      );
      expect(server.heads.items).toEqual([
        {
          method: 'CONNECT',
          protocol: 'connect-udp',
          scheme: 'https',
          authority,
          path: '/u/a/1/?x',
          fields: { host: 'proxy.test', priority: 'u=1, i' },
        },
      ]);
    },
  );

  it('to CONNECT needs neither Host nor version 1.1', async () => {
    const server = await listen();
    expect(await exchange(server, `${message('CONNECT [2001:db8::1]:443 HTTP/1.0')}early`)).toMatch(
      /^HTTP\/1.1 200 OK\r\n.*\r\n\r\nearly$/,
    );
    expect(server.heads.items).toEqual([{ method: 'CONNECT', authority: '[2001:db8::1]:443', fields: {} }]);
  });

  it.each([
    ['CONNECT 2001:db8:2::2:8443', { authority: '2001:db8:2::2:8443' }],
    ['GET http://2001:db8:2::2:8080/', { scheme: 'http', authority: '2001:db8:2::2:8080', path: '/' }],
    ['OPTIONS HTTP://a.test', { scheme: 'http', authority: 'a.test', path: '*' }],
  ])('to %s has its target passed on for admission to judge', async (line, head) => {
    const server = await listen();
    await exchange(server, message(`${line} HTTP/1.1`));
    expect(server.heads.items).toMatchObject([head]);
  });

  it.each([
    ['POST', message('POST / HTTP/1.1', ...UPGRADE)],
    ['HTTP/1.0', message('GET / HTTP/1.0', ...UPGRADE)],
    ['no Host', message('GET / HTTP/1.1', ...UPGRADE.slice(1))],
    ['two Hosts', message('GET / HTTP/1.1', 'Host: other.test', ...UPGRADE)],
    ['no Connection', message('GET / HTTP/1.1', 'Host: proxy.test', 'Upgrade: connect-udp')],
    ['content', `${message('GET / HTTP/1.1', ...UPGRADE, 'Content-Length: 1')}x`],
    ['a draft method', message('CONNECT-UDP / HTTP/1.1', 'Host: proxy.test')],
    ['no HTTP at all', '\x00\x01\x02\r\n\r\n'],
  ])('with %s gets 400 and its cause', async (_, request) => {
    const server = await listen();
    expect(await exchange(server, request)).toMatch(
      /^HTTP\/1.1 400 .*\r\nproxy-status: .*error=http_request_error;details=/,
    );
    expect(server.heads.items).toEqual([]);
    expect(server.rejections.items).toMatchObject([
      { version: '1.1', status: 400, remote: { address: '127.0.0.1' } },
    ]);
  });

  it('that is refused is the last of its connection', async () => {
    const server = await listen();
    const reply = await exchange(
      server,
      message('GET / HTTP/1.1', 'Host: a') + message('CONNECT a:1 HTTP/1.1'),
    );
    expect(reply).toMatch(/^HTTP\/1.1 404 .*connection: close\r\ncontent-length: 0\r\n\r\n$/s);
    expect(server.heads.items).toHaveLength(1);
  });

  it('gets 431 past the size limit, and not below it', async () => {
    const passed = watchLimit('header_bytes');
    const server = await listen({ headerBytes: 1024 });
    const sized = (size: number) =>
      exchange(server, message('CONNECT a:1 HTTP/1.1', `X: ${'x'.repeat(size)}`));
    expect(await sized(1019)).toMatch(/^HTTP\/1.1 200/);
    expect(await sized(1024)).toMatch(/^HTTP\/1.1 431/);
    expect(passed()).toBe(1);
  });
});

describe.runIf(canRun('HTTP/1.1 through the proxy', 'python3'))('the proxy on HTTP/1.1', () => {
  it("carries UDP for RFC 9298's example request, and cuts off a request that never ends", async () => {
    const { loopback } = testLab();
    const proxy = await startProxy(loopback, { spec: { limits: { authenticationTimeout: '3s' } } });
    const echo = await udpTarget(loopback, '127.0.0.1');
    const slow = (await dialTls(proxy)).resume();
    slow.write('GET / HTTP/1.1\r\nHost: ');

    const socket = await dialTls(proxy);
    let received = Buffer.alloc(0);
    socket.on('data', (chunk) => (received = bytes(received, chunk)));
    const echoed = (payload: string) => waitFor(payload, () => received.includes(datagramCapsule(payload)));
    const line = `GET https://proxy.test/.well-known/masque/udp/127.0.0.1/${echo.port}/ HTTP/1.1`;
    socket.write(
      bytes(
        message(line, ...UPGRADE, 'Capsule-Protocol: ?1', `Authorization: Bearer ${proxy.token}`),
        datagramCapsule('first'),
      ),
    );
    await echoed('first');
    expect(String(received)).toMatch(/^HTTP\/1.1 101 .*capsule-protocol: \?1\r\n/s);

    await waitFor('the slow client to be cut off', () => slow.readableEnded);
    socket.write(datagramCapsule('second'));
    await echoed('second');
  });
});
