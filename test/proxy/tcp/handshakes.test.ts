/** TLS on TCP: which certificate and key exchange a client gets, and what is reported when it gives up. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { startProxy, testLab } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { IMAGE_NODE, nodeRelease } from '../../tools/node.js';
import { authority, listen } from './listener-fixture.js';
import { connectOver, dialTls } from './node-clients.js';

async function rsaKeyPair(name: string) {
  const lab = testLab();
  const folder = lab.directory();
  const files = `-keyout ${folder}/key -out ${folder}/cert`;
  await lab.loopback.sh(
    `openssl req -x509 -newkey rsa:2048 -nodes ${files} -subj /CN=rsa -addext subjectAltName=DNS:${name}`,
  );
  return { cert: readFileSync(`${folder}/cert`, 'utf8'), key: readFileSync(`${folder}/key`, 'utf8') };
}

describe.runIf(canRun('certificates chosen by SNI', 'openssl'))(
  'a listener with several certificates',
  () => {
    async function listenWithAlternates() {
      const server = await listen({}, authority.cert);
      const alternates = [
        await authority.issue({ commonName: 'wildcard', names: ['*.example.test', 'proxy.test'] }),
        await authority.issue({ commonName: 'shadowed', names: ['a.example.test'] }),
        await rsaKeyPair('rsa.test'),
      ];
      server.listener.reconfigure({ ...server.config, tls: { ...server.config.tls, alternates } });
      return server;
    }

    it('shows the first that is valid for the name, whatever its type of key, or else the default', async () => {
      const server = await listenWithAlternates();
      const expected = {
        'proxy.test': 'proxy.test',
        'A.Example.test': 'wildcard',
        'a.b.example.test': 'proxy.test',
        'rsa.test': 'rsa',
        shadowed: 'proxy.test',
        '': 'proxy.test',
      };
      for (const maxVersion of ['TLSv1.3', 'TLSv1.2'] as const) {
        for (const [servername, subject] of Object.entries(expected)) {
          const socket = await dialTls(server, { servername, maxVersion, rejectUnauthorized: false });
          expect([servername, socket.getPeerCertificate().subject.CN]).toEqual([servername, subject]);
        }
      }
    });

    it('reads a ClientHello that comes in pieces, and still asks for a client certificate', async () => {
      const server = await listenWithAlternates();
      const tcp = net.connect({ host: server.address, port: server.port, noDelay: true });
      const socket = new Duplex({
        read() {},
        write(bytes: Buffer, _, done) {
          tcp.write(bytes.subarray(0, 20), () => setTimeout(() => tcp.write(bytes.subarray(20), done), 20));
        },
        destroy: (error, done) => (tcp.destroy(), done(error)),
      });
      tcp.on('data', (bytes) => socket.push(bytes)).on('error', () => {});
      const keyPair = await authority.issue({ commonName: 'alice' });
      const secured = await dialTls(server, { socket, servername: 'b.example.test', ...keyPair });
      expect(secured.getPeerCertificate().subject.CN).toBe('wildcard');
      expect((await server.connections.take('the connection')).clientCertificates).not.toEqual([]);
    });

    it('closes on a peer that hangs up in its ClientHello or speaks no TLS, and serves the next', async () => {
      const server = await listenWithAlternates();
      for (const bytes of ['\x16\x03\x01\x02', 'GET / HTTP/1.1\r\n\r\n'])
        await once(
          net
            .connect(server.port, server.address)
            .on('error', () => {})
            .resume()
            .end(bytes),
          'close',
        );
      await connectOver('2', server, { address: 'target.test', port: 1 });
      expect(server.rejections.items).toMatchObject([{ cause: 'the TLS handshake failed: http request' }]);
    });
  },
);

describe.runIf(canRun('failed handshakes', 'curl'))('a handshake that fails', () => {
  it('is reported with the alert of a client that does not trust us', async () => {
    const server = await listen();
    const flags = ['--noproxy', '', '--proxy', `https://127.0.0.1:${server.port}`];
    expect((await testLab().loopback.attempt('curl', [...flags, 'http://127.0.0.1/'])).code).toBe(60);
    expect(await server.rejections.take('the report')).toEqual({
      remote: { address: '127.0.0.1', port: expect.any(Number) },
      status: 0,
      error: 'tls_certificate_error',
      cause: 'the client refused our certificate: tlsv1 alert unknown ca',
    });
  });

  it('is reported when the client hangs up on our certificate, but not when a probe only connects', async () => {
    const server = await listen();
    await once(net.connect(server.port, server.address).resume().end(), 'close');
    await expect(dialTls({ ...server, ca: '' })).rejects.toThrow('certificate');
    expect((await server.rejections.take('the report')).cause).toMatch(/hung up on seeing our certificate/);
    expect(server.rejections.items).toEqual([]);
  });
});

describe("the image's Node", () => {
  it('agrees on X25519MLKEM768 with a client that offers nothing else', async () => {
    const node = `${await nodeRelease(IMAGE_NODE)}/node`;
    const { loopback } = testLab();
    const proxy = await startProxy(loopback, { node });
    const options = { host: proxy.address, port: proxy.port, ca: proxy.ca, ecdhCurve: 'X25519MLKEM768' };
    const client = `tls.connect(${JSON.stringify(options)}, function () { console.log(this.getProtocol()); this.destroy(); })`;
    expect(await loopback.run(node, ['--eval', client])).toBe('TLSv1.3\n');
  });
});
