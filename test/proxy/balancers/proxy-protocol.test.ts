/** HAProxy runs beside the proxy and reaches it on loopback, which is listed. The client's host is not. */
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { describe, expect, it } from 'vitest';
import {
  CLIENT,
  createAuthority,
  FAMILIES,
  hostPort,
  PROXY,
  TARGET,
  tcpTarget,
  waitFor,
} from '../../lab/vitest.js';
import { startHaproxy } from '../../peers/haproxy.js';
import { scriptedClient } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { logged, reconfigure } from '../control/ask.js';
import { networkStage, shared } from '../stage.js';
import { dialTls } from '../tcp/node-clients.js';

const SENDERS = [
  [8001, 'send-proxy'],
  [8002, 'send-proxy-v2'],
  [8003, 'send-proxy-v2 proxy-v2-options crc32c'],
] as const;
const HEADER = 'PROXY TCP4 203.0.113.9 192.0.2.1 1234 443\r\n';

describe.runIf(canRun('the PROXY protocol', 'root', 'go', 'python3', 'curl', 'apt-get'))(
  'behind HAProxy',
  () => {
    const stage = shared(async (lab) => {
      const stage = await networkStage(lab, {
        spec: { loadBalancer: { proxyProtocolFrom: ['127.0.0.0/8'] } },
      });
      const sections = SENDERS.map(
        ([port, option]) =>
          `listen p${port}\n bind :::${port} v4v6\n server a 127.0.0.1:${stage.proxy.port} ${option}`,
      );
      await startHaproxy(stage.net.proxy, sections.join('\n'), SENDERS[2][0]);
      return { ...stage, h2: await scriptedClient(stage.net.client, 'h2') };
    });
    const fromBalancer = () => stage.net.proxy.connect('127.0.0.1', stage.proxy.port);
    const closed = (socket: Socket) =>
      new Promise((done) =>
        socket
          .on('error', () => {})
          .on('end', done)
          .on('close', done)
          .resume(),
      );
    const failures = () => stage.proxy.logs.filter(({ msg }) => msg === 'handshake failed');

    async function expectClient(port: number, family: 'ipv4' | 'ipv6'): Promise<void> {
      const connection = await stage.h2.connect({ ...stage.proxy, address: PROXY[family], port });
      const tunnel = await connection.udp(stage.echo);
      expect(await tunnel.echo('hello', 'capsule')).toBe('hello');
      const sockets = await stage.net.client.run('ss', ['-Htn', 'state', 'established', `dport = ${port}`]);
      const [{ client }] = (await stage.proxy.admin.items('tunnels')) as [{ client: string }];
      expect(client.replace(/\d+$/, '0')).toBe(hostPort(CLIENT[family], 0));
      expect(sockets).toContain(`${client} `);
      await connection.close();
      await logged(stage.proxy, { client });
      await waitFor('the tunnel to end', async () => (await stage.proxy.admin.items('tunnels')).length === 0);
    }

    it.each(SENDERS)("the log and the admin API show the client's own address (%i: %s)", async (port) => {
      for (const family of FAMILIES) await expectClient(port, family);
    });

    it('curl has a tunnel on HTTP/1.1', async () => {
      const serve = (socket: Socket) => socket.once('data', () => socket.end('HTTP/1.0 200 OK\r\n\r\nhello'));
      const origin = await tcpTarget(stage.net.target, TARGET.ipv4, { serve });
      const output = await stage.net.client.run('curl', [
        ...['-sS', '--noproxy', '', '-p', '-x', `https://${PROXY.ipv4}:8002`, '-w', ' %{local_port}'],
        ...[
          '--proxy-cacert',
          stage.proxy.caFile,
          '--proxy-header',
          `Proxy-Authorization: Bearer ${stage.proxy.token}`,
        ],
        `http://${origin.address}:${origin.port}/`,
      ]);
      const [body, port] = output.split(' ');
      expect(body).toBe('hello');
      await logged(stage.proxy, { client: `${CLIENT.ipv4}:${port}`, httpVersion: '1.1' });
    });

    it('a client that is not listed is served without a header, on TCP and on QUIC', async () => {
      for (const connection of [await stage.h2.connect(stage.proxy), await stage.connect()]) {
        expect(await (await connection.udp(stage.echo)).echo('direct', 'capsule')).toBe('direct');
        await connection.close();
      }
      await waitFor(
        'the tunnels to end',
        async () => (await stage.proxy.admin.items('tunnels')).length === 0,
      );
    });

    it('a bad, missing, slow or unlisted header costs only its connection, and the log says why', async () => {
      const slow = await fromBalancer();
      slow.write(HEADER.slice(0, 9));
      await closed((await fromBalancer()).end());
      const attempts = [
        [await stage.net.client.connect(PROXY.ipv4, stage.proxy.port), HEADER, 'came from outside'],
        [await fromBalancer(), '\x16\x03\x01', 'sent no PROXY header'],
        [await fromBalancer(), 'PROXY TCP4 nonsense\r\n', 'two addresses'],
        [await fromBalancer(), `PROXY ${'x'.repeat(200)}`, 'longer than 107'],
      ] as const;
      for (const [socket, bytes, cause] of attempts) {
        socket.write(bytes);
        await closed(socket);
        await waitFor(cause, () => failures().some(({ details }) => details.includes(cause)));
      }
      expect(failures()).toHaveLength(attempts.length);
      expect(stage.proxy.process.stdout).not.toContain('203.0.113.9');
      await expectClient(8002, 'ipv4');
      await closed(slow);
      await stage.proxy.waitForMetric('masque_limit_exceeded_total', { limit: 'handshake_timeout' });
    });

    it('a header may come in pieces, and before a choice between certificates', async () => {
      const authority = await createAuthority('Other CA');
      const { cert, key } = await authority.issue({ commonName: 'other', names: ['other.test'] });
      const secrets = { other: { 'tls.crt': cert, 'tls.key': key } };
      await reconfigure(stage.proxy, {
        spec: { additionalCertificates: [{ secretName: 'other' }] },
        secrets,
      });
      await expectClient(8002, 'ipv4');

      const socket = (await fromBalancer()).setNoDelay();
      for (const byte of HEADER) await new Promise((done) => socket.write(byte, done));
      const secure = await dialTls(
        { ...stage.proxy, ca: authority.cert },
        { socket, servername: 'other.test' },
      );
      secure.write('CONNECT a.test:443 HTTP/1.1\r\nHost: a.test:443\r\n\r\n');
      expect(String(await once(secure, 'data'))).toMatch(/^HTTP\/1.1 407/);
      await logged(stage.proxy, { client: '203.0.113.9:1234', status: 407 });
    });

    it('a balancer that leaves the list is refused from then on', async () => {
      await reconfigure(stage.proxy, { spec: { loadBalancer: { proxyProtocolFrom: [] } } });
      await expect(stage.h2.connect({ ...stage.proxy, port: 8001 })).rejects.toThrow();
    });
  },
);
