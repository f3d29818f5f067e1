import { writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { MAX_SENDERS, MAX_WAITING_PACKETS } from '../../../dataplane/client/udp-forwarder.js';
import {
  createAuthority,
  startProxy,
  suiteLab,
  testLab,
  udpTarget,
  waitFor,
  type RunningProxy,
  type UdpTarget,
} from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { LocalSender, masque, masqueUdp, proxyFlags, textOf, waitForConnections } from './masque-client.js';

describe.runIf(canRun('masque udp', 'python3', 'ss'))('masque udp', () => {
  const lab = suiteLab();
  let proxy: RunningProxy;
  let echo: UdpTarget;
  let authority: Awaited<ReturnType<typeof createAuthority>>;

  beforeAll(async () => {
    authority = await createAuthority('Clients');
    echo = await udpTarget(lab.loopback, '127.0.0.1');
    proxy = await startProxy(lab.loopback, {
      spec: {
        auth: {
          tokens: { secretName: 'tokens' },
          clientCertificates: { secretName: 'clients' },
          header: 'X-Key',
        },
        templates: { udp: ['/relay{?target_host,target_port}'] },
      },
      secrets: { clients: { 'ca.crt': authority.cert } },
    });
  });

  async function forward(flags: string[] = [], target = echo) {
    const host = testLab().loopback;
    const { program, local } = await masqueUdp(host, target, [...proxyFlags(proxy), ...flags]);
    return { host, program, local, sender: await LocalSender.open(host, local) };
  }

  const sendHello = (flags: string[], options?: Parameters<typeof masque>[2]) =>
    masque(lab.loopback, ['udp', textOf(echo), '--send', 'hello', ...flags], options);

  it.each(['3', '2', '1.1'])('gives each local sender its own tunnel on HTTP/%s', async (http) => {
    const target = await udpTarget(testLab().loopback, '127.0.0.1');
    const { host, program, local, sender } = await forward(['--http', http], target);
    const senders = [sender, await LocalSender.open(host, local), await LocalSender.open(host, local)];
    // Each sends a burst before its tunnel is open.
    await Promise.all(senders.flatMap((each, i) => [0, 1, 2, 3].map((n) => each.echo(`${i}.${n}`))));

    expect(senders.flatMap((each) => each.replies.items)).toEqual([]);
    expect(new Set((await target.take(12)).map(({ from }) => from.port)).size).toBe(3);
    expect(await program.stop('SIGINT')).toEqual({ code: 0, signal: null });
    const open = async () => (await proxy.admin.items('tunnels')).filter((t) => t.target === textOf(target));
    await waitFor('the tunnels to close', async () => (await open()).length === 0, 5000);
  });

  it('forgets the sender that has been silent longest, one past its limit', async () => {
    const target = await udpTarget(testLab().loopback, '127.0.0.1');
    const { host, local, sender: oldest } = await forward([], target);
    const sourceOf = async (sender: LocalSender) => {
      await target.drain();
      await sender.echo('who');
      return (await target.take())[0]!.from.port;
    };
    const second = await LocalSender.open(host, local);
    const [oldestSource, secondSource] = [await sourceOf(oldest), await sourceOf(second)];
    const more = async () => (await LocalSender.open(host, local)).echo('more');
    for (let count = 2; count < MAX_SENDERS; count += 2) await Promise.all([more(), more()]);

    expect(await sourceOf(oldest)).toBe(oldestSource);
    await more();
    expect(await sourceOf(oldest)).toBe(oldestSource);
    expect(await sourceOf(second)).not.toBe(secondSource);
  });

  it('keeps the first packets of a sender whose tunnel is opening, and drops those past the limit', async () => {
    const { host, local, sender: first } = await forward(['--http', '2']);
    await first.echo('takes the spare tunnel');
    const sender = await LocalSender.open(host, local);
    const burst = Array.from({ length: MAX_WAITING_PACKETS + 1 }, (_, n) => String(n));
    await proxy.process.whilePaused(async () => {
      for (const text of burst) sender.send(text);
      const unread = async () => (await host.sh(`ss -Huan 'sport = :${local.port}'`)).split(/ +/)[1];
      await waitFor('the client to read the burst', async () => (await unread()) === '0');
    });
    await sender.replies.take('the first echo');
    await sender.echo('last');
    expect(sender.replies.items).toEqual(burst.slice(1, -1));
  });

  it('says once that a packet is too large for a datagram, and carries it with --capsules', async () => {
    const large = 'x'.repeat(20_000);
    const { program, sender } = await forward();
    sender.send(large);
    sender.send(large);
    await sender.echo('small');
    await program.waitForOutput(/too large.*--capsules/);
    expect(program.stderr.match(/too large/g)).toHaveLength(1);
    expect(await (await forward(['--capsules'])).sender.echo(large)).toBe(large);
  });

  it('sends --priority', async () => {
    await (await forward(['--priority', 'u=5, du=1'])).sender.echo('urgent');
    const signalled = async () =>
      (await proxy.admin.items('priorities')).find((item) => item.signal === 'header');
    expect(await waitFor('the priority', signalled)).toMatchObject({ urgency: 5, datagramUrgency: 1 });
  });

  it.each([
    [['--ecn'], [0, 1, 2, 3]],
    [
      ['--ecn', '--http', '2'],
      [0, 1, 2, 3],
    ],
    [[], [0, 0, 0, 0]],
  ])('with %j the four codepoints arrive as %j, both ways', async (flags, expected) => {
    const host = testLab().loopback;
    const [target, marker] = await Promise.all([
      udpTarget(host, '127.0.0.1'),
      udpTarget(host, '127.0.0.1', { echo: false }),
    ]);
    const { local } = await forward(flags, target);
    await marker.send(
      local,
      [0, 1, 2, 3].map((tos) => ({ data: Buffer.of(tos), tos })),
    );
    for (const end of [target, marker]) {
      const packets = (await end.take(4)).sort((a, b) => a.data.compare(b.data));
      expect(packets.map(({ tos }) => tos)).toEqual(expected);
    }
  });

  it('takes the token from a file, the environment or a config, and in another header', async () => {
    const base = ['--proxy', proxy.url, '--ca', proxy.caFile];
    const config = stringify({
      kind: 'ClientConfig',
      proxies: [proxy.url],
      ca: proxy.ca,
      token: proxy.token,
    });
    const fromPowerShell = Buffer.from(`\ufeff${config.replaceAll('\n', '\r\n')}`, 'utf16le');
    const results = await Promise.all([
      sendHello([...base, '--token-file', lab.file('token', `${proxy.token}\n`)]),
      sendHello([...base, '--auth-header', 'X-Key'], { env: { MASQUE_TOKEN: proxy.token } }),
      sendHello(['--config', '-'], { input: fromPowerShell }),
    ]);
    expect(results).toMatchObject(Array(3).fill({ code: 0, stdout: 'hello\n' }));
  });

  it.each(['3', '2'])('presents a client certificate on HTTP/%s', async (http) => {
    const { cert, key } = await authority.issue({ commonName: 'carol' });
    const credentials = ['--cert', lab.file('carol.crt', cert), '--key', lab.file('carol.key', key)];
    const result = await sendHello([
      '--proxy',
      proxy.url,
      '--ca',
      proxy.caFile,
      '--http',
      http,
      ...credentials,
    ]);
    expect(result).toMatchObject({ code: 0, stdout: 'hello\n' });
  });

  it('dials a name, with a template of its own, and trusts anything only when told to', async () => {
    const url = `localhost:${proxy.port}/relay{?target_host,target_port}`;
    const result = await sendHello(['--proxy', url, '--insecure', '--token', proxy.token]);
    expect(result).toMatchObject({ code: 0, stdout: 'hello\n' });
  });

  it('prints a reply as text that cannot steer the terminal', async () => {
    const result = await masque(lab.loopback, [
      'udp',
      textOf(echo),
      '--send',
      '\x1b[2Jhi',
      ...proxyFlags(proxy),
    ]);
    expect(result.stdout).toBe('\\u001b[2Jhi\n');
  });

  it.each(['3', '2'])(
    'moves to the next endpoint on GOAWAY and loses no packet, on HTTP/%s',
    async (http) => {
      const host = testLab().loopback;
      const secrets = {
        tokens: { alice: proxy.token },
        tls: { 'tls.crt': proxy.certificate.cert, 'tls.key': proxy.certificate.key },
      };
      const leaving = await startProxy(host, { secrets });
      const flags = ['--proxy', leaving.url, ...proxyFlags(proxy), '--http', http];
      const { program, local } = await masqueUdp(host, echo, flags);
      const sender = await LocalSender.open(host, local);
      await sender.echo('before');

      leaving.process.signal('SIGTERM');
      for (let n = 0; leaving.process.running; n++) await sender.echo(`during ${n}`);
      await sender.echo('after');
      expect(program.stderr).toContain(`${leaving.authority} is shutting down; moving.`);
      expect(await waitForConnections(program, 2)).toBe(`Connected to ${proxy.authority} over HTTP/${http}.`);
    },
  );

  it('backs off while the proxy is away, reads a new token, and gives up on a revoked one', async () => {
    const own = testLab();
    const restarting = await startProxy(own.loopback);
    const tokenFile = own.file('token', restarting.token);
    const flags = [
      '--proxy',
      restarting.url,
      '--ca',
      restarting.caFile,
      '--token-file',
      tokenFile,
      '--http',
      '2',
    ];
    const { program, local } = await masqueUdp(own.loopback, echo, flags);
    const sender = await LocalSender.open(own.loopback, local);

    await restarting.process.stop('SIGKILL');
    await program.waitForOutput(/Trying again in [^]*Trying again in /);
    restarting.rewrite({ secrets: { tokens: { alice: 'rotated' } } });
    writeFileSync(tokenFile, 'rotated');
    await restarting.start();
    await sender.echoEventually('back');

    restarting.rewrite({ secrets: { tokens: { bob: 'other' } } });
    await waitFor('the client to give up', () => (sender.send('refused'), !program.running));
    expect((await program.exited).code).toBe(1);
    expect(program.stderr).toMatch(/refused the tunnel: 40[17].*\n.*wrong, expired or revoked/);
  });
});
