import { describe, expect, it } from 'vitest';
import { dnsServer, TARGET, tcpTarget, testLab, waitFor } from '../../lab/vitest.js';
import { type Connection, type Overrides, tcpRequest, udpRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { bearer, expectEcho } from '../control/ask.js';
import { networkStage } from '../stage.js';

const PORTS = 2000;

describe.runIf(canRun('ephemeral ports', 'root', 'go', 'python3'))('with 2,000 ephemeral ports', () => {
  it.each(['UDP', 'TCP'])(
    "one token's %s tunnels leave some to the node, to DNS and to another identity",
    { timeout: 120_000 },
    async (protocol) => {
      const stage = await networkStage(testLab(), {
        spec: { dns: { servers: ['127.0.0.1'] } },
        tokens: { offender: 'o' },
      });
      const { net, proxy } = stage;
      await dnsServer(net.proxy, '127.0.0.1', { 'target.test': [TARGET.ipv4] }, 53);
      await net.proxy.sysctl({ 'net.ipv4.ip_local_port_range': `20000 ${20_000 + PORTS - 1}` });
      const target = protocol === 'UDP' ? stage.echo : await tcpTarget(net.target, TARGET.ipv4);
      const request = protocol === 'UDP' ? udpRequest : tcpRequest;
      const call = await stage.udp();
      const ask = async (connection: Connection, fields: Overrides) =>
        (await connection.request({ ...request(target), ...fields })).response();

      const connections: Connection[] = [];
      const answers: Awaited<ReturnType<typeof ask>>[] = [];
      while (answers.length <= PORTS && answers.every(({ status }) => status === 200)) {
        const connection = await stage.connect();
        connections.push(connection);
        answers.push(...(await Promise.all(Array.from({ length: 100 }, () => ask(connection, bearer('o'))))));
      }

      await (protocol === 'UDP' ? net.proxy.udpSocket('0.0.0.0') : net.proxy.listen('0.0.0.0'));
      const named = request({ address: 'target.test', port: target.port });
      expect((await ask(call.connection, named)).status).toBe(200);
      await expectEcho(call);

      expect(answers.filter(({ status }) => status === 200)).toHaveLength(875);
      const refusal = answers.find(({ status }) => status !== 200)!;
      expect(`${refusal.status} ${refusal.headers['proxy-status']}`).toMatch(/^429 .*ephemeral ports/);
      expect(await proxy.metric('masque_limit_exceeded_total', { limit: 'identity_ports' })).toBe(25);

      await connections[0]!.close();
      await waitFor('a freed port', async () => (await ask(connections[1]!, bearer('o'))).status === 200);
    },
  );
});
