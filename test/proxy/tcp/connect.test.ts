/** Plain CONNECT, with clients that we did not write: quic-go, Python's h2, curl, and Node's TLS and HTTP/2. */
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import {
  dnsServer,
  PROXY,
  startProxy,
  TARGET,
  tcpTarget,
  testLab,
  topology,
  waitFor,
} from '../../lab/vitest.js';
import { H3, scriptedClient, tcpRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { connectOver } from './node-clients.js';

const digest = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');
/** Leaves the other direction open. */
const readAll = (from: Duplex) => buffer(from.iterator({ destroyOnReturn: false }));
const CONTENT = randomBytes(12 << 20);

/** Writes until the writer has been held back for a while, and gives how much it took. */
async function fill(writer: Duplex, most: number): Promise<number> {
  const chunk = Buffer.alloc(65_536);
  for (let written = chunk.length; written < most; written += chunk.length) {
    const drained =
      writer.write(chunk) ||
      (await once(writer, 'drain', { signal: AbortSignal.timeout(500) }).catch(() => false));
    if (!drained) return written;
  }
  return most;
}

describe.runIf(canRun('TCP tunnels', 'go', 'python3', 'curl'))('a TCP tunnel', () => {
  const stage = shared(async (lab) => {
    const dns = await dnsServer(lab.loopback, '127.0.0.1', {
      'three.test': ['127.0.0.3', '127.0.0.4', '127.0.0.1'],
    });
    const limits = { perIdentity: [{ identities: ['slow'], bitsPerSecond: 8_000_000 }] };
    return loopbackStage(lab, {
      tokens: { slow: 'slow-token-of-some-length' },
      spec: { limits, dns: { servers: [dns.server], searches: [] } },
    });
  });
  const target = (serve?: (socket: Socket) => unknown) =>
    tcpTarget(stage.hosts.target, '127.0.0.1', { serve });
  const accepted = (server: { connections: Socket[] }) =>
    waitFor('the connection', () => server.connections[0]);

  describe.each(['3', '2'])('on HTTP/%s', (version) => {
    const connect = () => (version === '3' ? stage.connect() : stage.connectHttp2());

    it('carries what the client sent before the response, and answers after its end', async () => {
      const server = await target(async (socket) => socket.end(`got ${await readAll(socket)}`));
      const tunnel = await (await connect()).request(tcpRequest(server));
      await tunnel.send('early');
      await tunnel.end();
      expect((await tunnel.response()).headers['proxy-status']).toContain(
        `next-hop="127.0.0.1:${server.port}"`,
      );
      expect(String(await tunnel.read(9))).toBe('got early');
      expect(await tunnel.ended()).toBe('end');
    });

    it("turns the target's reset into CONNECT_ERROR, and the client's into a TCP reset", async () => {
      const connection = await connect();
      const [first, second] = [await target(), await target()];
      const tunnels = [
        await connection.tunnel(tcpRequest(first)),
        await connection.tunnel(tcpRequest(second)),
      ];
      (await accepted(first)).resetAndDestroy();
      expect(await tunnels[0]!.ended()).toBe(version === '3' ? H3.CONNECT_ERROR : 0xa);

      const socket = await accepted(second);
      await tunnels[1]!.reset();
      expect(await waitFor('the reset', () => socket.errored)).toMatchObject({ code: 'ECONNRESET' });
    });

    it('tries each address of a name, and says so when all refuse', async () => {
      const connection = await connect();
      const { port } = await target();
      const tunnel = await connection.tunnel(tcpRequest({ address: 'three.test', port }));
      expect((await tunnel.response()).headers['proxy-status']).toContain(`127.0.0.1:${port}`);

      const { status, headers } = await (
        await connection.request(tcpRequest({ address: '127.0.0.3', port }))
      ).response();
      expect([status, headers['proxy-status']]).toEqual([
        502,
        expect.stringContaining('error=connection_refused'),
      ]);
    });
  });

  describe.each(['2', '1.1'] as const)('in bulk on HTTP/%s', (version) => {
    it('keeps every byte in both directions', async () => {
      const tunnel = await connectOver(version, stage.proxy, await target());
      tunnel.end(CONTENT);
      expect(digest(await buffer(tunnel))).toBe(digest(CONTENT));
    });

    it('goes on uploading after the target has finished', async () => {
      const server = await target((socket) => socket.end());
      const tunnel = await connectOver(version, stage.proxy, server);
      await once(tunnel.resume(), 'end');
      tunnel.end(CONTENT);
      expect(digest(await buffer(await accepted(server)))).toBe(digest(CONTENT));
    });

    it('holds each end back while the other does not read, and then loses nothing', async () => {
      const server = await target(() => {});
      const tunnel = await connectOver(version, stage.proxy, server);
      const socket = await accepted(server);
      // What is taken lies in four kernel buffers and one window.
      const [up, down] = await Promise.all([fill(tunnel, 256 << 20), fill(socket, 256 << 20)]);
      expect(Math.max(up, down)).toBeLessThan(64 << 20);
      const received = await Promise.all([socket, tunnel].map((end) => readAll(end.end())));
      expect(received.map(({ length }) => length)).toEqual([up, down]);
    });
  });

  it('holds an identity to its bandwidth in each direction, without loss', async () => {
    const content = CONTENT.subarray(0, 2_500_000);
    const server = await target((socket) => socket.write(content));
    const began = performance.now();
    const tunnel = await connectOver('1.1', { ...stage.proxy, token: 'slow-token-of-some-length' }, server);
    tunnel.write(content);
    const receive = async (from: Duplex) => {
      let size = 0;
      for await (const chunk of from.iterator({ destroyOnReturn: false }))
        if ((size += chunk.length) === content.length) break;
      return performance.now() - began;
    };
    // A busy machine can only make it slower.
    expect(
      Math.min(...(await Promise.all([receive(tunnel), receive(await accepted(server))]))),
    ).toBeGreaterThan(1000);
  });

  it('serves curl --proxy', async () => {
    const { port } = await target((socket) =>
      socket.once('data', () =>
        socket.end(
          Buffer.concat([
            Buffer.from(`HTTP/1.1 200 OK\r\nContent-Length: ${CONTENT.length}\r\n\r\n`),
            CONTENT,
          ]),
        ),
      ),
    );
    const { proxy, hosts } = stage;
    const output = hosts.client.lab.file('download', '');
    const curl = (...args: string[]) =>
      hosts.client.attempt('curl', [
        '-sS',
        '--noproxy',
        '',
        '--proxytunnel',
        '--proxy',
        proxy.url,
        '--proxy-cacert',
        proxy.caFile,
        ...args,
        '-o',
        output,
        `http://127.0.0.1:${port}/`,
      ]);
    expect((await curl()).stderr).toContain('407');
    // With --proxy-anyauth, curl waits for the challenge and comes back on a new connection.
    expect(await curl('--proxy-anyauth', '--proxy-user', `alice:${proxy.token}`)).toMatchObject({ code: 0 });
    expect(digest(readFileSync(output))).toBe(digest(CONTENT));
  });
});

describe.runIf(canRun('a silent TCP target', 'root', 'python3'))('a TCP target that does not answer', () => {
  it('gives way to the next address, or to 504 if there is none', async () => {
    const net = await topology(testLab());
    const dns = await dnsServer(net.proxy, '127.0.0.1', { 'both.test': [TARGET.ipv6, TARGET.ipv4] });
    const proxy = await startProxy(net.proxy, {
      address: PROXY.ipv4,
      spec: { dns: { servers: [dns.server], searches: [] } },
    });
    const connection = await (await scriptedClient(net.client, 'h2')).connect(proxy);
    const { port } = await tcpTarget(net.target, '::');

    for (const [silent, answering] of [
      ['ipv6', TARGET.ipv4],
      ['ipv4', TARGET.ipv6],
    ]) {
      const undo = await net.target.drop(`meta nfproto ${silent} meta l4proto tcp`);
      const tunnel = await connection.tunnel(tcpRequest({ address: 'both.test', port }));
      expect((await tunnel.response()).headers['proxy-status']).toContain(answering);
      await undo();
    }

    await net.target.drop('meta l4proto tcp');
    const { status, headers } = await (
      await connection.request(tcpRequest({ address: 'both.test', port }))
    ).response();
    expect([status, headers['proxy-status']]).toEqual([
      504,
      expect.stringContaining('error=connection_timeout'),
    ]);
    expect(await proxy.metric('masque_limit_exceeded_total', { limit: 'tcp_connect_timeout' })).toBe(1);
  });
});
