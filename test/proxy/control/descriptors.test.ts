import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { describe, expect, it, onTestFinished } from 'vitest';
import { tcpTarget, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { connectOver } from '../tcp/node-clients.js';
import { ask, bearer, expectEcho, logged, reconfigure } from './ask.js';

const LIMIT = 1024;
const CROWD = 1200;
const secureContext = tls.createSecureContext();

describe.runIf(canRun('descriptors', 'go', 'python3'))('with 1,024 descriptors', () => {
  const stage = shared(async (lab) => ({
    target: await tcpTarget(lab.loopback, '127.0.0.1'),
    ...(await loopbackStage(lab, { under: ['prlimit', `--nofile=${LIMIT}`], spec: { workers: 2 } })),
  }));

  async function hold(socket: net.Socket, event: string): Promise<void> {
    onTestFinished(() => void socket.destroy());
    socket.on('error', () => {});
    await Promise.race([once(socket, event), once(socket, 'close')]).catch(() => {});
  }
  const dial = (port: number, localAddress?: string) =>
    net.connect({ host: '127.0.0.1', port, localAddress, allowHalfOpen: true });
  const shake = () =>
    tls.connect({ socket: dial(stage.proxy.port), secureContext, rejectUnauthorized: false });

  it.each<[string, (n: number) => Promise<void>]>([
    ['silent connections', () => hold(dial(stage.proxy.port), 'connect')],
    ['connections that fall silent after TLS', () => hold(shake(), 'secureConnect')],
    [
      'connections to the admin port',
      (n) => hold(dial(stage.proxy.adminPort, `127.0.1.${1 + (n % 40)}`), 'connect'),
    ],
  ])('1,200 %s harm no probe, client or revocation', { timeout: 120_000 }, async (kind, join) => {
    const { proxy, target } = stage;
    await reconfigure(proxy, { tokens: { bob: kind } });
    const [bystander, revoked] = [await connectOver('2', proxy, target), await stage.udp(bearer(kind))];
    for (let n = 0; n < CROWD; n += 50) await Promise.all(Array.from({ length: 50 }, (_, i) => join(n + i)));

    for (const newcomer of [
      await connectOver('2', proxy, target),
      await connectOver('1.1', proxy, target),
      bystander,
    ]) {
      newcomer.write('hello');
      expect(String((await once(newcomer, 'data'))[0])).toBe('hello');
    }
    expect((await proxy.admin.request('/healthz')).status).toBe(200);
    expect(readdirSync(`/proc/${proxy.process.pid}/fd`).length).toBeLessThan(LIMIT / 2);
    await expectEcho(await stage.udp());
    await reconfigure(proxy, { tokens: {} });
    await revoked.ended();
  });

  it('a change that could not be read for want of one is read again', async () => {
    const { proxy, hosts } = stage;
    await reconfigure(proxy, { tokens: { bob: 'b' } });
    const [bystander, revoked] = [await stage.udp(), await stage.udp(bearer('b'))];
    const allow = (count: number) =>
      hosts.proxy.run('prlimit', [`--pid=${proxy.process.pid}`, `--nofile=${count}:`]);
    await allow(3);
    proxy.rewrite({ tokens: {} });
    await logged(proxy, { msg: 'configuration refused; the previous one stays in use' });
    // Long enough for each worker's sweep, once a second, to meet the shortage too.
    await sleep(1500);
    await allow(LIMIT);
    await revoked.ended();
    await waitFor(
      'the refusal',
      async () => (await ask(bystander.connection, stage.echo, bearer('b'))) !== '200',
    );
    await expectEcho(bystander);
  });
});
