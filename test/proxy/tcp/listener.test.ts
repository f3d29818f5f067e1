import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import type { Duplex } from 'node:stream';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { HANDSHAKE_TIMEOUT_MS, SWEEP_INTERVAL_MS } from '../../../dataplane/http/tcp/tls-listener.js';
import { MAX_UNREAD_BYTES } from '../../../dataplane/http/tls/tls-link.js';
import { createAuthority, waitFor } from '../../lab/index.js';
import { watchLimit } from '../../unit/http/http2-fixture.js';
import { authority, listen } from './listener-fixture.js';
import { connectOver, dialHttp2, dialTls } from './node-clients.js';

const ANYWHERE = { address: 'target.test', port: 1 };
const MORE_THAN_SOCKETS_HOLD = Buffer.alloc(64 << 20);
const useClock = () => vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
afterEach(() => void vi.useRealTimers());

async function echoes(tunnel: Duplex): Promise<boolean> {
  tunnel.write('hello');
  return String((await once(tunnel, 'data'))[0]) === 'hello';
}

async function silentPeer({ port }: { port: number }): Promise<net.Socket> {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket.resume(), 'connect');
  return socket;
}

describe('the TLS listener', () => {
  it.each([
    [['http/1.1', 'h2'], '2'],
    [['http/1.1'], '1.1'],
    [undefined, '1.1'],
  ])('serves ALPN %j without SNI as HTTP/%s', async (ALPNProtocols, version) => {
    const server = await listen();
    const socket = await dialTls(server, { ALPNProtocols });
    expect(await server.connections.take('a connection')).toMatchObject({
      version,
      remote: { address: '127.0.0.1', port: socket.localPort },
      local: { port: server.port },
    });
    socket.destroy();
    await server.closed.take('its close');
  });

  it('serves HTTP/1.1 to a client that agreed on h2, however its first bytes are split', async () => {
    const server = await listen();
    const socket = await dialTls(server, { ALPNProtocols: ['h2', 'http/1.1'] });
    for (const piece of ['C', 'ON', 'NECT a:1 HTTP/1.1\r\n\r\n'])
      await new Promise((sent) => socket.write(piece, sent));
    expect(String((await once(socket, 'data'))[0])).toMatch(/^HTTP\/1.1 200 /);
    expect(await echoes(socket)).toBe(true);
    expect(server.connections.items.map(({ version }) => version)).toEqual(['2', '1.1']);
    expect(server.closed.items).toEqual([server.connections.items[0]]);
  });

  it.each([[['http/1.1']], [undefined]])(
    'serves HTTP/2 to a client that offered %j',
    async (ALPNProtocols) => {
      const server = await listen();
      const session = await dialHttp2(server, { ALPNProtocols });
      expect(
        await echoes(session.request({ ':method': 'CONNECT', ':authority': 'a:1' }).on('error', () => {})),
      ).toBe(true);
      session.destroy();
      await waitFor('both to be reported closed', () => server.closed.items.length === 2);
      expect(server.closed.items.map(({ version }) => version)).toEqual(['1.1', '2']);
    },
  );

  it('speaks TLS 1.2 with a suite that HTTP/2 allows, and advertises HTTP/3', async () => {
    const server = await listen();
    const session = await dialHttp2(server, { maxVersion: 'TLSv1.2' });
    const [head] = await once(session.request({ ':path': '/' }), 'response');
    expect(head).toMatchObject({ ':status': 404, 'alt-svc': `h3=":${server.port}"; ma=86400` });
    await expect(
      dialTls(server, { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-ECDSA-AES128-SHA256' }),
    ).rejects.toThrow('handshake failure');
  });

  it('shows any client certificate for admission to judge, and lets every client in', async () => {
    const server = await listen({}, authority.cert);
    const chainOf = async (keyPair: object) => {
      const session = await dialHttp2(server, keyPair);
      await once(session.request({ ':path': '/' }), 'response');
      const { clientCertificates } = await server.connections.take('a connection');
      return clientCertificates.map((der) => new X509Certificate(der).subject);
    };
    expect((await chainOf(await authority.issue({ commonName: 'alice' })))[0]).toBe('CN=alice');
    expect(await chainOf({})).toEqual([]);
    expect(await chainOf(await (await createAuthority('Other')).issue())).toEqual(['CN=proxy.test']);
  });

  it('takes a new certificate without disturbing a tunnel, and keeps the old one if the new is broken', async () => {
    const server = await listen();
    const tunnel = await connectOver('2', server, ANYWHERE);
    const renewed = await authority.issue({ commonName: 'renewed' });
    server.listener.reconfigure({ ...server.config, tls: renewed });
    expect(() =>
      server.listener.reconfigure({ ...server.config, tls: { ...renewed, key: 'broken' } }),
    ).toThrow();
    expect((await dialTls(server)).getPeerCertificate().subject.CN).toBe('renewed');
    expect(await echoes(tunnel)).toBe(true);
  });

  it('drops the oldest handshake for one past the limit', async () => {
    const passed = watchLimit('handshakes');
    const server = await listen({ handshakes: 2 });
    const oldest = await silentPeer(server);
    await connectOver('2', server, ANYWHERE);
    expect(passed()).toBe(0);
    const newer = await silentPeer(server);
    await connectOver('2', server, ANYWHERE);
    await waitFor('the oldest to be closed', () => oldest.destroyed);
    expect([newer.destroyed, passed()]).toEqual([false, 1]);
  });

  it('gives a handshake its time and no more', async () => {
    useClock();
    const passed = watchLimit('handshake_timeout');
    const server = await listen();
    const silent = await silentPeer(server);
    await dialTls(server); // Accepted after the silent one.
    await server.connections.take('a connection');
    vi.advanceTimersByTime(HANDSHAKE_TIMEOUT_MS - SWEEP_INTERVAL_MS);
    expect(passed()).toBe(0);
    vi.advanceTimersByTime(SWEEP_INTERVAL_MS);
    await waitFor('the close', () => silent.destroyed);
    expect(passed()).toBe(1);
  });

  it('runs no timer while it has no client, and times a later handshake all the same', async () => {
    useClock();
    const server = await listen();
    for (let round = 0; round < 2; round++) {
      expect(vi.getTimerCount()).toBe(0);
      const silent = await silentPeer(server);
      while (vi.getTimerCount() === 0) await new Promise(setImmediate);
      vi.advanceTimersByTime(HANDSHAKE_TIMEOUT_MS);
      await once(silent, 'close');
    }
  });

  it('closes a connection whose client has read nothing for the idle timeout', async () => {
    useClock();
    const passed = watchLimit('stalled_connection');
    const server = await listen({ idleTimeout: '2m' });
    await connectOver('1.1', server, ANYWHERE);
    const stream = await server.streams.take('the request');
    stream.write(MORE_THAN_SOCKETS_HOLD, 0, MORE_THAN_SOCKETS_HOLD.length);
    await new Promise(setImmediate);
    vi.advanceTimersByTime(120_000);
    expect(passed()).toBe(0);
    vi.advanceTimersByTime(SWEEP_INTERVAL_MS);
    await server.closed.take('the close');
    expect(passed()).toBe(1);
  });

  it('bounds the replies that a client asks for and does not read', async () => {
    const passed = watchLimit('unread_reply_bytes');
    const server = await listen();
    const tunnel = await connectOver('1.1', server, ANYWHERE);
    const stream = await server.streams.take('the request');
    stream.write(MORE_THAN_SOCKETS_HOLD, 0, MORE_THAN_SOCKETS_HOLD.length);
    await new Promise(setImmediate);

    tunnel.write(Buffer.alloc(MAX_UNREAD_BYTES));
    await waitFor('the echoes to be queued', () => server.echoed.bytes === MAX_UNREAD_BYTES);
    expect(passed()).toBe(0);
    tunnel.write('x');
    await server.closed.take('the close');
    expect(passed()).toBe(1);
  });

  it.each(['2', '1.1'] as const)('loses only one HTTP/%s connection to an exception', async (version) => {
    const server = await listen();
    const [unlucky, bystander] = [
      await connectOver(version, server, ANYWHERE),
      await connectOver(version, server, ANYWHERE),
    ];
    unlucky.resume().write('throw');
    expect(await server.exceptions.take('the exception')).toEqual(new Error('planted'));
    await waitFor('the connection to end', () => unlucky.destroyed);
    await server.closed.take('its close');
    expect(await echoes(bystander)).toBe(true);
  });

  it('outlives peers that speak no TLS, or reset at any moment', async () => {
    const server = await listen();
    const plain = await silentPeer(server);
    await once(plain.end('GET / HTTP/1.1\r\n\r\n'), 'close');
    for (let i = 0; i < 40; i++) {
      const socket = await silentPeer(server);
      const secured = dialTls(server, { socket, ALPNProtocols: [i % 2 ? 'h2' : 'http/1.1'] });
      if (i % 4 < 2) await secured;
      else secured.catch(() => {});
      setImmediate(() => socket.resetAndDestroy());
    }
    expect(await echoes(await connectOver('2', server, ANYWHERE))).toBe(true);
    await waitFor(
      'the others to close',
      () => server.connections.items.length === server.closed.items.length + 1,
    );
    expect(server.exceptions.items).toEqual([]);
  });
});
