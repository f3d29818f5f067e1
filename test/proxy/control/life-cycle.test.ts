import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { KUBELET_READINESS_PATH } from '../../../dataplane/contract/pod-contract.js';
import { dnsServer, type Host, MASQUE, startProxy, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { scriptedClient } from '../../peers/index.js';
import { FRAME, ipRequest, udpRequest } from '../../peers/wire.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, networkStage } from '../stage.js';
import { expectEcho, logged } from './ask.js';

const BARE = `apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: bare}
spec: {workers: 1, targets: [{action: Allow, cidrs: [127.0.0.1]}]}
`;

function serveBare(host: Host, ...args: string[]) {
  const { lab } = host;
  const options = ['-f', lab.file('bare.yaml', BARE), '--state-dir', lab.directory(), '--bind', '127.0.0.1'];
  return host.spawn(process.execPath, [MASQUE, 'serve', ...options, '--port=0', '--admin-port=0', ...args]);
}

describe.runIf(canRun('the life cycle', 'go', 'python3'))('starting', () => {
  it('generates a certificate and a token that work, and logs only where they are', async () => {
    const lab = testLab();
    const proxy = serveBare(lab.loopback);
    const { port, caFile, tokenFile } = JSON.parse((await proxy.waitForOutput(/^.*"listening".*$/m))[0]);
    const token = readFileSync(tokenFile, 'utf8').trim();
    const connection = await (
      await scriptedClient(lab.loopback)
    ).connect({ address: '127.0.0.1', port, caFile, token });
    await expectEcho(await connection.udp(await udpTarget(lab.loopback, '127.0.0.1')));
    expect(await proxy.stop('SIGINT')).toEqual({ code: 0, signal: null });
    expect(proxy.stdout).toContain('"identity":"default"');
    expect(proxy.stdout + proxy.stderr).not.toContain(token);
  });
});

describe.runIf(canRun('clashes of ports', 'root'))('starting', () => {
  it('does not share the port of another proxy, and says which is taken', async () => {
    // On loopback, another test could hold the admin port's number on UDP.
    const host = await testLab().host('node');
    const { port, adminPort } = await startProxy(host, { bind: '127.0.0.1' });
    const clashes = [
      [serveBare(host, `--port=${port}`), `port ${port}/UDP is already in use`],
      [serveBare(host, `--port=${adminPort}`), `port ${adminPort}/TCP is already in use`],
      [serveBare(host, `--admin-port=${adminPort}`), 'change spec.admin.port'],
    ] as const;
    for (const [clash, message] of clashes) {
      expect([(await clash.exited).code, clash.stderr]).toEqual([1, expect.stringContaining(message)]);
    }
  });
});

describe.runIf(canRun('the life cycle', 'go', 'python3'))('SIGTERM', () => {
  it('says GOAWAY, refuses new tunnels, and serves the old ones until they end', async () => {
    const lab = testLab();
    let answer!: (value?: unknown) => void;
    const after = new Promise((resolve) => (answer = resolve));
    const dns = await dnsServer(lab.loopback, '127.0.0.1', {
      'late.test': { addresses: ['127.0.0.1'], after },
    });
    const spec = { drainTimeout: '1h', dns: { servers: [dns.server], searches: [], timeout: '60s' } };
    const { proxy, connect, echo } = await loopbackStage(lab, { spec });
    const connection = await connect();
    const tunnel = await connection.udp(echo);
    const late = await connection.request(udpRequest({ address: 'late.test', port: echo.port }));
    await waitFor('the query', () => dns.queries.length);

    proxy.process.signal('SIGTERM');
    await connection.events.take('GOAWAY', ({ type }) => type === FRAME.GOAWAY);
    answer();
    expect(await late.response()).toMatchObject({
      status: 503,
      headers: { 'proxy-status': expect.stringContaining('draining') },
    });
    const statuses = ['/readyz', KUBELET_READINESS_PATH, '/healthz'].map(
      async (path) => (await proxy.admin.request(path, {})).status,
    );
    expect(await Promise.all(statuses)).toEqual([503, 200, 200]);
    await expectEcho(tunnel);

    await tunnel.end();
    expect(await proxy.process.exited).toEqual({ code: 0, signal: null });
    expect(proxy.logs.map(({ msg }) => msg)).toEqual([
      'listening',
      'draining',
      'refused',
      'tunnel',
      'stopped',
    ]);
  });

  it("fails /readyz but not the kubelet's probe, and takes new clients for shutdownDelay", async () => {
    const { proxy, udp } = await loopbackStage(testLab(), { spec: { rollout: { shutdownDelay: '1h' } } });
    proxy.process.signal('SIGTERM');
    await logged(proxy, { shutdownDelay: '1h' });
    const statuses = ['/readyz', KUBELET_READINESS_PATH].map(
      async (path) => (await proxy.admin.request(path, {})).status,
    );
    expect(await Promise.all(statuses)).toEqual([503, 200]);
    await expectEcho(await udp());
    expect(await proxy.process.stop('SIGTERM')).toEqual({ code: 0, signal: null });
  });

  it.each([
    ['drainTimeout has passed', '300ms', false],
    ['it comes a second time', '1h', true],
  ])('closes what is left when %s', async (_, drainTimeout, again) => {
    const { proxy, udp } = await loopbackStage(testLab(), { spec: { drainTimeout } });
    const tunnel = await udp();
    proxy.process.signal('SIGTERM');
    await logged(proxy, { msg: 'draining', tunnels: 1 });
    if (again) proxy.process.signal('SIGTERM');
    expect(await proxy.process.exited).toEqual({ code: 0, signal: null });
    await waitFor('the client to be told', () => tunnel.connection.closeEvent, 5000);
    await logged(proxy, { msg: 'tunnel', status: 200 });
  });
});

describe.runIf(canRun('a crash', 'go', 'python3', 'root'))('a process that follows a crash', () => {
  it('resets the HTTP/3 connections that were lost', async () => {
    const { proxy, connect, echo } = await networkStage(testLab(), { spec: { port: 4443, workers: 2 } });
    const connection = await connect();
    const tunnel = await connection.udp(echo);
    await expectEcho(tunnel);
    await proxy.process.stop('SIGKILL');
    await proxy.start();
    await waitFor('the client to see a reset', async () => {
      await tunnel.sendDatagram('x'.repeat(200)).catch(() => {});
      return connection.closeEvent;
    });
    expect(connection.closeEvent!.reason).toMatch(/stateless reset/);
  });
});

describe.runIf(canRun('the death of a worker', 'go', 'python3', 'root'))('a worker that dies', () => {
  it('is replaced, and all that it held is freed, while the other carries on', async () => {
    const lab = testLab();
    const folder = lab.directory();
    const preload = fileURLToPath(new URL('worker-fault.cjs', import.meta.url));
    const { proxy, connect, echo } = await networkStage(lab, {
      spec: { workers: 2 },
      pools: { clients: { cidrs: ['10.77.0.0/24'] } },
      env: { FAULT_FOLDER: folder, NODE_OPTIONS: `--require ${preload}` },
    });
    const connectTo = (worker: number) =>
      waitFor(`a connection to worker ${worker}`, async () => {
        const connection = await connect();
        const tunnel = await connection.udp(echo);
        await expectEcho(tunnel);
        if ((await proxy.admin.items('tunnels')).at(-1).worker === worker) return { connection, tunnel };
        await connection.close();
      });
    const fill = async () => {
      const { connection } = await connectTo(0);
      for (let i = 0; i < 50; i++) await connection.udp(echo);
      await connection.tunnel(ipRequest());
    };
    const survivor = await connectTo(1);
    await fill();
    await waitFor('the lease', async () => (await proxy.admin.items('leases')).length === 1);
    const before = await proxy.admin.metrics();

    writeFileSync(`${folder}/0`, '');
    await proxy.waitForMetric('masque_worker_restarts_total');
    await proxy.waitForMetric('masque_workers', {}, 2);
    const after = await proxy.admin.metrics();
    expect(await proxy.admin.items('tunnels')).toMatchObject([{ worker: 1 }]);
    expect(await proxy.admin.items('leases')).toEqual([]);
    expect(after.sum('masque_connections_active')).toBe(1);
    expect(after.sum('process_open_fds')).toBeLessThan(before.sum('process_open_fds') - 45);
    expect(after.sum('masque_packets_total')).toBe(before.sum('masque_packets_total'));
    await logged(proxy, { msg: 'tunnel', kind: 'ip', reason: 'its worker stopped' });
    await expectEcho(survivor.tunnel);
    await fill();
  });
});
