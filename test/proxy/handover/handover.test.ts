import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync, readSync } from 'node:fs';
import net from 'node:net';
import { describe, expect, it } from 'vitest';
import { addon } from '../../../dataplane/io/addon.js';
import { IpTunnel } from '../../e2e/ip-tunnel.js';
import {
  MASQUE,
  TARGET,
  tcpTarget,
  testLab,
  waitFor,
  type Process,
  type RunningProxy,
} from '../../lab/vitest.js';
import { connectIpClient, scriptedClient } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { masqueIp, ping, proxyFlags } from '../client/masque-client.js';
import { loopbackStage, networkStage } from '../stage.js';
import {
  answerHttp,
  HANDOVER,
  keepEchoing,
  keepTalking,
  keepTrying,
  says,
  succeed,
  supplant,
  tryConnection,
  tryCurl,
  untilServing,
} from './generations.js';

const pools = { clients: { cidrs: ['10.77.0.0/24', 'fd77::/120'] } };
const ENDED = { code: 0, signal: null };

function serveBeside(
  proxy: RunningProxy,
  stateFolder = proxy.manifestFile.replace(/[^/]*$/, 'state'),
): Process {
  const ports = ['--port', String(proxy.port), '--admin-port', String(proxy.adminPort)];
  const bind = proxy.address === '127.0.0.1' ? ['--bind', proxy.address] : [];
  const args = [MASQUE, 'serve', '-f', proxy.manifestFile, ...ports, ...bind, '--state-dir', stateFolder];
  return proxy.host.spawn(process.execPath, args);
}

/** The abstract sockets that a process listens on. */
function abstractNames({ pid }: Process): string[] {
  const own = readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return [];
    }
  });
  const rows = readFileSync(`/proc/${pid}/net/unix`, 'utf8').matchAll(/ 00010000 \S+ \S+ +(\d+) @(\S+)/g);
  return [...rows].filter(([, inode]) => own.includes(`socket:[${inode}]`)).map(([, , name]) => `\0${name}`);
}

describe.runIf(canRun('handover', 'go', 'python3'))('masque serve with rollout.strategy: Handover', () => {
  it('refuses no connection and loses no packet through two handovers, and each process ends with its tunnels', async () => {
    const { proxy, client, udp, hosts } = await loopbackStage(testLab(), { spec: HANDOVER });
    const origin = await tcpTarget(hosts.target, '127.0.0.1', answerHttp);
    const http2 = await scriptedClient(hosts.client, 'h2');
    const attempts = [
      keepTrying(() => tryConnection(client, proxy, origin)),
      keepTrying(() => tryConnection(http2, proxy, origin)),
      keepTrying(() => tryCurl(hosts.client, proxy, 'alice', origin)),
      keepTrying(async () => (await proxy.admin.request('/readyz')).status, 100),
    ];

    const generations = [];
    for (let count = 0; count < 2; count++) {
      // Several, so that each worker is likely to have one.
      const tunnels = [await udp(), await udp(), await udp(), await udp()];
      generations.push({ process: proxy.process, tunnels, echoes: tunnels.map(keepEchoing) });
      await supplant(proxy);
    }
    for (const { process, tunnels, echoes } of generations) {
      for (const stop of echoes) {
        const replies = await stop();
        expect(replies).toEqual(replies.map((_, index) => String(index)));
      }
      expect(process.running).toBe(true);
      for (const { connection } of tunnels) await connection.close();
      expect(await process.exited).toEqual(ENDED);
    }
    for (const stop of attempts) expect(new Set(await stop())).toEqual(new Set([200]));
    expect(await proxy.process.stop()).toEqual(ENDED);
  });

  it('sends no new client to a process that still drains from an earlier handover', async () => {
    const { proxy, client, udp, hosts } = await loopbackStage(testLab(), { spec: HANDOVER });
    const origin = await tcpTarget(hosts.target, '127.0.0.1');
    const draining = [];
    for (let count = 0; count < 2; count++) {
      draining.push({ process: proxy.process, tunnel: await udp() });
      await supplant(proxy);
    }
    await succeed(proxy);

    // Each client chooses a random connection ID, and one in 64 passes for that of a process that drains.
    async function statuses(): Promise<number[]> {
      const seen = [];
      while (seen.length < 50) seen.push(await tryConnection(client, proxy, origin));
      return seen;
    }
    expect((await Promise.all(Array.from({ length: 8 }, statuses))).flat()).toEqual(Array(400).fill(200));
    for (const { process, tunnel } of draining) {
      await tunnel.connection.close();
      expect(await process.exited).toEqual(ENDED);
      expect(`${process.stdout}${process.stderr}`.match(/"msg":"tunnel"/g)).toHaveLength(1);
    }
  });

  it('gives a process without the secret no socket, and is not held up by a stranger', async () => {
    const lab = testLab();
    const { proxy, udp } = await loopbackStage(lab, { spec: HANDOVER });
    const outsider = serveBeside(proxy, lab.directory());
    expect((await outsider.exited).code).not.toBe(0);
    expect(outsider.tail()).toContain('already in use');

    const [name, ...others] = abstractNames(proxy.process);
    expect(others).toEqual([]);
    const mailbox = randomUUID();
    const mailboxFd = addon.openMailbox(mailbox);
    lab.defer(() => addon.closeFd(mailboxFd));
    const answersTo = async (text: string) => {
      const socket = net.connect(name!).on('error', () => {});
      let heard = '';
      socket.on('data', (data) => (heard += data)).write(text);
      await new Promise((resolve) => socket.on('close', resolve));
      return heard
        .split('\n')
        .slice(0, -1)
        .map((line) => Object.keys(JSON.parse(line)));
    };
    const hello = JSON.stringify({ protocol: 1, nonce: 'a', mailbox });
    expect(await answersTo(`${hello}\n{"proof":"${'0'.repeat(128)}"}\n`)).toEqual([['nonce', 'proof']]);
    expect(() => readSync(mailboxFd, Buffer.alloc(1))).toThrow('EAGAIN');
    for (const text of ['not JSON\n', 'x'.repeat(5000)]) expect(await answersTo(text)).toEqual([]);
    const silent = net.connect(name!).on('error', () => {});
    lab.defer(() => void silent.destroy());
    await once(silent, 'connect');
    await succeed(proxy);
    expect(await (await udp()).echo('served')).toBe('served');
  });

  it('says why it cannot take over, and leaves the first process serving', async () => {
    const { proxy, udp } = await loopbackStage(testLab(), { spec: HANDOVER });
    proxy.rewrite({ spec: { workers: 1 } });
    const next = serveBeside(proxy);
    expect((await next.exited).code).not.toBe(0);
    expect(next.tail()).toContain('cannot take over the port: the number of workers changes from 2 to 1');
    expect(await (await udp()).echo('served')).toBe('served');
  });

  it('ends the oldest drain when a fifth process needs its sockets', async () => {
    const { proxy, udp } = await loopbackStage(testLab(), { spec: { ...HANDOVER, workers: 1 } });
    const generations = [];
    for (let count = 0; count < 4; count++) {
      generations.push({ process: proxy.process, tunnel: await udp() });
      await (count < 3 ? supplant : succeed)(proxy);
    }
    const [oldest, ...rest] = generations;
    expect(await oldest!.process.exited).toEqual(ENDED);
    for (const tunnel of [...rest.map((each) => each.tunnel), await udp()])
      expect(await tunnel.echo('alive')).toBe('alive');
  });
});

describe.runIf(canRun('handover of IP tunnels', 'root', 'go'))('IP tunnels in a handover', () => {
  const options = { spec: HANDOVER, pools, tokens: { bob: 'token-of-bob' } };
  const addressesOf = async (client: Awaited<ReturnType<typeof connectIpClient>>) =>
    (await client.assigned()).map(({ prefix }) => prefix).sort();

  it('keeps a TCP session through masque ip, which moves with its addresses', async () => {
    const { proxy, net } = await networkStage(testLab(), options);
    const { addresses } = await masqueIp(net.client, proxyFlags(proxy));
    const echo = await tcpTarget(net.target, TARGET.ipv4);
    const session = await net.client.connect(echo.address, echo.port);
    const stop = keepTalking(session);

    const first = proxy.process;
    await succeed(proxy);
    expect(await first.exited).toEqual(ENDED);
    expect(new Set(await stop())).toEqual(new Set(['x']));
    expect((await proxy.admin.items('leases')).map(({ address }) => address).sort()).toEqual(
      addresses.sort(),
    );
    expect(await ping(net.client, TARGET.ipv6)).toContain('1 received');
    expect((await net.proxy.sh('ip -br link')).match(/^masq-/gm)).toHaveLength(1);
  });

  it('leases nobody an address of the old process, whose tunnel goes on until its own identity asks for it', async () => {
    const { proxy, net, echo } = await networkStage(testLab(), options);
    const staying = await IpTunnel.open(net.client, proxy);
    await supplant(proxy);
    await staying.exchange(echo);

    const bob = await connectIpClient(net.client, { ...proxy, token: 'token-of-bob' });
    expect((await addressesOf(bob)).filter((address) => staying.addresses.includes(address))).toEqual([]);
    const [wanted] = staying.addresses.filter((address) => !address.includes(':'));
    const headers = { 'ip-address': `"${wanted!.split('/')[0]}"` };
    expect((await connectIpClient(net.client, { ...proxy, token: 'token-of-bob' }, { headers })).status).toBe(
      409,
    );
    await staying.exchange(echo);

    expect(await addressesOf(await connectIpClient(net.client, proxy, { headers }))).toEqual([wanted]);
    await waitFor('the old route to go', async () => (await net.proxy.sh(`ip route show ${wanted}`)) === '');
  });

  it.for([
    ['new', 'listening'],
    ['new', 'took over the port'],
    ['old', 'listening'],
    ['old', 'took over the port'],
  ] as const)('leaves one that serves if the %s process is killed at "%s"', async ([victim, step]) => {
    const { proxy, net, echo, client } = await networkStage(testLab(), {
      ...options,
      spec: { ...HANDOVER, workers: 1 },
    });
    const origin = await tcpTarget(net.target, TARGET.ipv4);
    const before = await IpTunnel.open(net.client, proxy);
    const [old, next] = [proxy.process, serveBeside(proxy)];
    await says(next, step);
    await (victim === 'old' ? old : next).stop('SIGKILL');

    await untilServing(() => tryConnection(client, proxy, origin));
    const after = await IpTunnel.open(net.client, { ...proxy, token: 'token-of-bob' });
    await after.exchange(echo);
    expect(after.addresses.filter((address) => before.addresses.includes(address))).toEqual([]);
    if (victim === 'new') await before.exchange(echo);
    expect((await proxy.admin.request('/readyz')).status).toBe(200);
  });
});
