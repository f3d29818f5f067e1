import { once } from 'node:events';
import { connect as connectTls } from 'node:tls';
import { describe, expect, it } from 'vitest';
import { dnsServer, serverCertificate, udpTarget, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { ask, bearer, expectEcho, logged, reconfigure } from './ask.js';

describe.runIf(canRun('reloads', 'go', 'python3'))('a change to the manifests', () => {
  const stage = shared((lab) => loopbackStage(lab, { spec: { workers: 2 }, tokens: { bob: 'b1' } }));

  it("closes the tunnels of a replaced token, and nobody else's", async () => {
    const { proxy, echo } = stage;
    const connection = await stage.connect();
    const [alice, bob] = [await connection.udp(echo), await connection.udp(echo, bearer('b1'))];
    await reconfigure(proxy, { tokens: { bob: 'b2' } });
    await bob.ended();
    await logged(proxy, { msg: 'tunnel', identity: 'bob', reason: 'the credential was revoked' });
    expect(await ask(connection, echo, bearer('b1'))).toMatch(/^407/);
    await expectEcho(await connection.udp(echo, bearer('b2')));
    await expectEcho(alice);
    expect(await proxy.metric('masque_revoked_tunnels_total', { cause: 'credential_removed' })).toBe(1);
  });

  it('refuses a request whose token was revoked while its name was being resolved', async () => {
    let answer!: (value?: unknown) => void;
    const after = new Promise((resolve) => (answer = resolve));
    const dns = await dnsServer(stage.hosts.proxy, '127.0.0.1', {
      'late.test': { addresses: ['127.0.0.1'], after },
    });
    const spec = { dns: { servers: [dns.server], searches: [], timeout: '60s' } };
    await reconfigure(stage.proxy, { spec, tokens: { bob: 'b3' } });
    const pending = ask(await stage.connect(), { address: 'late.test', port: stage.echo.port }, bearer('b3'));
    await waitFor('the query', () => dns.queries.length);
    await reconfigure(stage.proxy, { tokens: {} });
    answer();
    expect(await pending).toMatch(/^407/);
  });

  it('closes the tunnels to a target that is now denied', async () => {
    const other = await udpTarget(stage.hosts.target, '127.0.0.1');
    const connection = await stage.connect();
    const [kept, denied] = [await connection.udp(stage.echo), await connection.udp(other)];
    const allow = { action: 'Allow' as const, cidrs: ['127.0.0.1'] };
    await reconfigure(stage.proxy, { spec: { targets: [{ action: 'Deny', ports: [other.port] }, allow] } });
    await denied.ended();
    await logged(stage.proxy, { msg: 'tunnel', reason: 'the target is no longer allowed' });
    expect(await ask(connection, other)).toMatch(/^403/);
    await expectEcho(kept);
  });

  it('caps the urgency of tunnels that are open', async () => {
    await (await stage.connect()).udp(stage.echo, { priority: 'u=0' });
    const urgency = async () => (await stage.proxy.admin.items('priorities')).at(-1).urgency;
    await waitFor("the client's urgency", async () => (await urgency()) === 0);
    const rules = [
      { identities: ['bob'], mostUrgent: 6 },
      { ports: [stage.echo.port], mostUrgent: 2 },
    ];
    await reconfigure(stage.proxy, { spec: { priorities: { rules } } });
    await waitFor('the cap', async () => (await urgency()) === 2);
  });

  it('that is broken leaves everything running, and is reported until it is mended', async () => {
    const { proxy } = stage;
    const tunnel = await stage.udp();
    proxy.rewrite({ secrets: { tls: { 'tls.crt': proxy.certificate.cert, 'tls.key': 'oops' } } });
    await proxy.waitForMetric('masque_config_stale');
    expect(await proxy.admin.json('/api/v1/status')).toMatchObject({
      ready: true,
      configError: expect.stringMatching(
        /manifests.yaml:\d+: data\["tls.key"\]: Secret "tls": no private key/,
      ),
    });
    await expectEcho(tunnel);
    await expectEcho(await stage.udp());
    await reconfigure(proxy, { secrets: {} });
    expect(await proxy.metric('masque_config_stale')).toBe(0);
  });

  it('brings a new certificate and admin token into use, and keeps old connections', async () => {
    const { proxy } = stage;
    const tunnel = await stage.udp();
    const { cert, key, ca, caFile } = await serverCertificate(stage.hosts.proxy.lab);
    await reconfigure(proxy, {
      secrets: { tls: { 'tls.crt': cert, 'tls.key': key }, admin: { token: 'new' } },
    });
    const { address, port, token } = proxy;
    const connection = await waitFor('the new certificate', () =>
      stage.client.connect({ address, port, token, caFile }),
    );
    await expectEcho(await connection.udp(stage.echo));
    await waitFor('the new certificate on TCP', async () => {
      const socket = connectTls({ host: address, port, ca });
      return once(socket, 'secureConnect').finally(() => socket.destroy());
    });
    await expectEcho(tunnel);
    expect((await proxy.admin.request('/metrics')).status).toBe(401);
    expect((await proxy.admin.request('/metrics', { authorization: 'Bearer new' })).status).toBe(200);
  });
});
