/** Each failure names its cause on one line, and what to do on the next. */
import { beforeAll, describe, expect, it } from 'vitest';
import {
  hostPort,
  MASQUE,
  PROXY,
  PROXY_EGRESS,
  startProxy,
  suiteLab,
  TARGET,
  topology,
  udpTarget,
  type RunningProxy,
  type Topology,
} from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { masque, proxyFlags, textOf } from './masque-client.js';

describe.runIf(canRun("the client's errors", 'root', 'python3'))('errors', () => {
  const lab = suiteLab();
  let net: Topology;
  let proxy: RunningProxy;
  let echo: string;
  let silent: string;

  beforeAll(async () => {
    net = await topology(lab);
    proxy = await startProxy(net.proxy);
    echo = textOf(await udpTarget(net.target, TARGET.ipv4));
    silent = textOf(await udpTarget(net.target, TARGET.ipv4, { echo: false }));
    // Over IPv6 only TCP reaches the proxy.
    await net.access.drop('meta nfproto ipv6 meta l4proto udp');
    await net.client.udpSocket('127.0.0.1', 5353);
  });

  const trusted = () => ['--proxy', proxy.url, '--ca', proxy.caFile];
  const udp = (...flags: string[]) => ['udp', echo, ...proxyFlags(proxy), ...flags];
  const withoutUdp = () => proxyFlags({ ...proxy, address: PROXY.ipv6 });

  it.concurrent.for<[string, () => string[], number, RegExp, RegExp]>([
    [
      'blocked UDP',
      () => ['udp', echo, ...withoutUdp(), '--http', '3'],
      1,
      /no answer on UDP/,
      /UDP port \d+ may be blocked.*--http 2/,
    ],
    [
      'a silent target',
      () => ['udp', silent, ...proxyFlags(proxy), '--send', 'x'],
      1,
      /did not reply/,
      /something listens/,
    ],
    [
      'a closed port',
      () => ['udp', echo, '--proxy', hostPort(PROXY.ipv4, 1), '--http', '2'],
      1,
      /ECONNREFUSED/,
      /that the proxy runs/,
    ],
    ['an untrusted certificate', () => ['udp', echo, '--proxy', proxy.url], 1, /is not trusted/, /--ca/],
    [
      'an untrusted certificate on HTTP/3',
      () => ['udp', echo, '--proxy', proxy.url, '--http', '3'],
      1,
      /is not trusted/,
      /--ca/,
    ],
    [
      'another name on HTTP/3',
      () => udp('--server-name', 'other.test', '--http', '3'),
      1,
      /is not trusted/,
      /--server-name/,
    ],
    [
      'another name on HTTP/2',
      () => udp('--server-name', 'other.test', '--http', '2'),
      1,
      /is not trusted/,
      /--server-name/,
    ],
    [
      'an unknown proxy',
      () => ['udp', echo, '--proxy', 'nowhere.test'],
      1,
      /Cannot resolve nowhere.test/,
      /spelling/,
    ],
    [
      'no token',
      () => ['udp', echo, ...trusted()],
      1,
      /refused the tunnel: 40[17]/,
      /--token-file or MASQUE_TOKEN/,
    ],
    [
      'a refused token',
      () => udp('--token', 'wrong'),
      1,
      /refused the tunnel: 40[17]/,
      /wrong, expired or revoked/,
    ],
    [
      'a prohibited target',
      () => ['udp', hostPort(PROXY_EGRESS.ipv4, 9), ...proxyFlags(proxy)],
      1,
      /403/,
      /spec\.targets/,
    ],
    [
      'an unknown target',
      () => ['udp', 'nowhere.test:53', ...proxyFlags(proxy)],
      1,
      /50[24]/,
      /the proxy resolves/,
    ],
    [
      'an unknown template',
      () => udp('--template', '/x/{target_host}/{target_port}'),
      1,
      /refused the tunnel: 40/,
      /--template/,
    ],
    [
      'a proxy without a pool',
      () => ['ip', ...proxyFlags(proxy)],
      1,
      /refused the tunnel/,
      /no address pool/,
    ],
    ['a taken port', () => udp('--listen', '5353'), 1, /Cannot listen on 127.0.0.1:5353/, /free port/],
    ['a taken device', () => ['ip', ...proxyFlags(proxy), '-i', 'lo'], 1, /exists already/, /--interface/],
    [
      'a route with host bits',
      () => ['ip', ...proxyFlags(proxy), '--route', '10.0.0.1/8'],
      2,
      /did you mean 10.0.0.0\/8/,
      /--route/,
    ],
    ['no proxy', () => ['check'], 2, /No proxy/, /--proxy.*--config/],
  ])('%s', async ([, args, code, cause, advice], { expect }) => {
    const result = await masque(net.client, args());
    expect(result.stderr.trimEnd().split('\n').slice(-2)).toEqual([
      expect.stringMatching(cause),
      expect.stringMatching(advice),
    ]);
    expect(result).toMatchObject({ code, stdout: '' });
    expect(result.stderr).not.toContain(proxy.token);
  });

  it.concurrent('falls back to HTTP/2 where UDP is blocked from the start', async ({ expect }) => {
    const { stdout, stderr } = await masque(net.client, ['udp', echo, ...withoutUdp(), '--send', 'hello']);
    expect(stdout).toBe('hello\n');
    expect(stderr).toMatch(/over HTTP\/2.\n.*UDP port \d+ may be blocked/);
  });

  it('a missing privilege', async () => {
    const command = ['--bounding-set=-net_admin', process.execPath, MASQUE, 'ip', ...proxyFlags(proxy)];
    const { code, stderr } = await net.client.attempt('setpriv', command);
    expect(stderr).toMatch(/^Cannot create the device masque0: .*\n {2}Run it with sudo.*NET_ADMIN/);
    expect(code).toBe(1);
  });
});
