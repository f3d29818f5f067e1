/** Our HTTP/2 and /1.1 clients, against Node's own servers. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import tls from 'node:tls';
import { describe, expect, it, onTestFinished } from 'vitest';
import type { ClientConnection, ClientOptions } from '../../../dataplane/http/request-stream.js';
import { connectTls } from '../../../dataplane/http/tcp/tls-client.js';
import type { RequestHead } from '../../../dataplane/wire/http-message.js';
import { authority, freeTcpPort, listen } from './listener-fixture.js';

const keyPair = await authority.issue();
const UDP = {
  method: 'CONNECT',
  protocol: 'connect-udp',
  scheme: 'https',
  authority: 'a',
  path: '/u',
  fields: {},
};
const TCP = { method: 'CONNECT', authority: 'a:1', fields: {} };

async function serve(server: net.Server): Promise<{ port: number }> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server.address() as net.AddressInfo; // a TCP server has no path
}

async function dial(version: '2' | '1.1', { port }: { port: number }, options: Partial<ClientOptions> = {}) {
  const remote = { address: '127.0.0.1', port };
  const connection = await connectTls(version, {
    remote,
    serverName: 'proxy.test',
    ca: authority.cert,
    signal: AbortSignal.timeout(30_000),
    ...options,
  });
  onTestFinished(() => connection.close());
  return connection;
}

/** Sends `content`, ends the stream, and gives what came back before it closed. */
function exchange(connection: ClientConnection, head: RequestHead, content = Buffer.from('hello')) {
  return new Promise<{ status: number; content: Buffer }>((resolve, reject) => {
    const pieces: Buffer[] = [];
    connection.request(head, {
      onError: reject,
      onResponse(stream, { status }) {
        stream.receiver = {
          onData: (bytes, start, end) => pieces.push(Buffer.from(bytes.subarray(start, end))),
          onEnd() {},
          onWritable() {},
          onClose: (error) => (error ? reject(error) : resolve({ status, content: Buffer.concat(pieces) })),
        };
        if (status === 200) stream.write(content, 0, content.length);
        stream.end();
      },
    });
  });
}

describe('the dialler', () => {
  it("passes megabytes through nghttp2's small windows", async () => {
    const server = http2.createSecureServer({
      ...keyPair,
      settings: { enableConnectProtocol: true, headerTableSize: 0 },
    });
    server.on('stream', (stream) => {
      stream.respond({ ':status': 200 });
      stream.pipe(stream);
    });
    const connection = await dial('2', await serve(server));
    const sent = randomBytes(3 << 20);
    const large = { ...UDP, fields: { cookie: randomBytes(15_000).toString('hex') } };
    for (const { content } of await Promise.all(
      [large, TCP].map((head) => exchange(connection, head, sent)),
    )) {
      expect(content.equals(sent)).toBe(true);
    }
  });

  it.each([
    ['2', UDP],
    ['1.1', UDP],
    ['1.1', TCP],
  ] as const)('opens a tunnel through our own listener on HTTP/%s (%#)', async (version, head) => {
    const server = await listen();
    expect(await exchange(await dial(version, server), head)).toEqual({
      status: 200,
      content: Buffer.from('hello'),
    });
    expect(server.heads.items).toMatchObject([head]);
  });

  it.each([
    ['HTTP/1.1 407 No\r\nContent-Length: 2\r\n\r\nno', 407],
    ['HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n', 'did not switch to connect-udp'],
    ['HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n', 'not asked for'],
    ['nonsense', 'Parse Error'],
    ['', 'hang up'],
  ])('does not take %j for an Upgrade', async (reply, outcome) => {
    const server = tls.createServer(keyPair, (socket) =>
      socket.on('error', () => {}).once('data', () => socket.end(reply)),
    );
    const result = exchange(await dial('1.1', await serve(server)), UDP);
    if (typeof outcome === 'number') expect((await result).status).toBe(outcome);
    else await expect(result).rejects.toThrow(outcome);
  });

  it('says why it could not connect', async () => {
    const server = await listen();
    const failure = (...args: Parameters<typeof dial>) =>
      dial(...args).then(
        () => 'connected',
        (error) => error.kind,
      );
    expect(await failure('2', server, { ca: undefined })).toBe('certificate');
    expect(await failure('1.1', server, { serverName: 'other.test' })).toBe('certificate');
    expect(await failure('2', server, { serverName: '127.0.0.9' })).toBe('certificate');
    expect(await failure('2', server, { serverName: '127.0.0.1' })).toBe('connected');
    expect(await failure('2', server, { ca: undefined, insecure: true })).toBe('connected');
    expect(await failure('2', { port: await freeTcpPort() })).toBe('unreachable');
    expect(await failure('2', await serve(tls.createServer(keyPair)))).toBe('protocol');

    const mute = tls.createServer({ ...keyPair, ALPNProtocols: ['h2'] }, (socket) =>
      socket.on('error', () => {}),
    );
    for (const silent of [net.createServer(), mute]) {
      expect(await failure('2', await serve(silent), { signal: AbortSignal.timeout(200) })).toBe(
        'unreachable',
      );
    }
  });
});
