/** `masque check` on our proxy, and all three commands on proxies that we did not write. */
import { beforeAll, describe, expect, it } from 'vitest';
import {
  dnsServer,
  FAMILIES,
  PROXY,
  startProxy,
  suiteLab,
  TARGET,
  tcpTarget,
  topology,
  udpTarget,
  type RunningProxy,
  type Topology,
} from '../../lab/vitest.js';
import { connectIpProxy, envoyProxy, masqueGoProxy } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { LocalSender, masque, masqueIp, masqueUdp, ping, proxyFlags, textOf } from './masque-client.js';

const ALL = {
  connection: 'yes',
  udp: 'yes',
  datagrams: 'yes',
  capsules: 'yes',
  bound: 'yes',
  tcp: 'yes',
  ip: 'yes',
  priorities: 'yes',
  ecn: 'yes',
};
const OVER_TCP = { ...ALL, datagrams: 'n/a' };

describe.runIf(canRun('masque check', 'root', 'go', 'python3'))('masque check', () => {
  const lab = suiteLab();
  let net: Topology;
  let ours: RunningProxy;
  let targets: string[];

  beforeAll(async () => {
    net = await topology(lab);
    const [udp, tcp] = await Promise.all([
      udpTarget(net.target, TARGET.ipv4),
      tcpTarget(net.target, TARGET.ipv4),
    ]);
    targets = ['--udp-target', textOf(udp), '--tcp-target', textOf(tcp)];
    ours = await startProxy(net.proxy, {
      pools: { clients: { cidrs: ['10.77.0.0/24'] } },
      spec: {
        boundUDP: { enabled: true },
        targets: [{ action: 'Allow', cidrs: [TARGET.ipv4, '127.0.0.1'] }],
      },
    });
  });

  async function check(flags: string[], host = net.client) {
    const { code, stdout, stderr } = await masque(host, ['check', '--json', ...flags]);
    expect(stderr).toBe('');
    const [{ versions, missing }] = JSON.parse(stdout).proxies;
    const results = (version: string) =>
      Object.fromEntries(Object.entries<any>(versions[version]).map(([name, { result }]) => [name, result]));
    return { code, versions, missing, results };
  }

  it('finds everything on our proxy, with echoes of its own when the proxy is beside it', async () => {
    const { code, results, versions } = await check(proxyFlags({ ...ours, address: '127.0.0.1' }), net.proxy);
    expect(['3', '2', '1.1'].map(results)).toEqual([ALL, OVER_TCP, OVER_TCP]);
    expect(versions['1.1'].bound.detail).toBe(
      'the proxy gave a port at 127.0.0.1, and the target answered through it',
    );
    expect(versions['3'].ecn.detail).toContain('all four codepoints');
    expect(code).toBe(0);
  });

  it('prints a table, and takes a DNS server as its target', async () => {
    const { server } = await dnsServer(net.target, TARGET.ipv4, {});
    const { code, stdout } = await masque(net.client, [
      'check',
      ...proxyFlags(ours),
      ...targets,
      '--udp-target',
      server,
    ]);
    expect(stdout).toMatch(/^192\.0\.2\.1:\d+ +HTTP\/3 +HTTP\/2 +HTTP\/1\.1\n/);
    expect(stdout).toMatch(/^UDP in QUIC datagrams +yes +n\/a +n\/a$/m);
    expect(stdout).toContain(
      'ECN: negotiated; the marks themselves can be seen only with a target that reflects them.',
    );
    expect(code).toBe(0);
  });

  it('does not blame the proxy for a refused token, a prohibited target or a silent one', async () => {
    const silent = await udpTarget(net.target, TARGET.ipv4, { echo: false });
    const http3 = [...proxyFlags(ours), '--http', '3'];
    const [refused, prohibited, unanswered] = await Promise.all([
      check([...http3, ...targets, '--token', 'wrong']),
      check([...http3, '--require', 'ip,udp@3']),
      check([...http3, '--udp-target', textOf(silent)]),
    ]);
    expect(refused.results('3')).toMatchObject({
      connection: 'yes',
      udp: 'unknown',
      tcp: 'unknown',
      ip: 'unknown',
    });
    expect(refused.code).toBe(1);
    expect(prohibited.versions['3'].udp).toMatchObject({
      result: 'unknown',
      advice: expect.stringContaining('--udp-target'),
    });
    expect(prohibited).toMatchObject({ code: 1, missing: ['udp@3'] });
    expect(unanswered.results('3')).toMatchObject({
      datagrams: 'unknown',
      capsules: 'unknown',
      bound: 'unknown',
      ip: 'yes',
    });
  });

  const UDP_ONLY = { ...ALL, bound: 'no', tcp: 'no', ip: 'no', priorities: 'unknown', ecn: 'no' };

  it.each([
    ['masque-go', masqueGoProxy, { ...UDP_ONLY, capsules: 'no' }],
    // Envoy takes "*" for a name that it cannot resolve, and its 503 does not say so.
    ['Envoy', envoyProxy, { ...UDP_ONLY, bound: 'unknown' }],
  ])('masque udp works through %s, and masque check describes it', async (_, start, expected) => {
    const peer = await start(net.proxy, PROXY.ipv4);
    for (const family of FAMILIES) {
      const echo = await udpTarget(net.target, TARGET[family]);
      const { program, local } = await masqueUdp(net.client, echo, [
        ...proxyFlags(peer),
        '--ecn',
        '--priority',
        '1',
      ]);
      const sender = await LocalSender.open(net.client, local);
      expect(await sender.echo('x'.repeat(1200))).toHaveLength(1200);
      expect(program.stderr).toContain('does not offer ECN');
      await program.stop();
    }

    const { code, results } = await check([...proxyFlags(peer), ...targets]);
    expect(results('3')).toEqual(expected);
    expect([results('2').connection, results('1.1').connection, code]).toEqual(['no', 'no', 0]);
  });

  it('masque ip works through connect-ip-go, and masque check describes it', async () => {
    const peer = await connectIpProxy(net.proxy, PROXY.ipv4);
    const { program } = await masqueIp(net.client, proxyFlags(peer));
    for (const family of FAMILIES) expect(await ping(net.client, TARGET[family])).toContain('1 received');
    await program.stop();

    const { code, results } = await check([...proxyFlags(peer), ...targets]);
    expect(results('3')).toMatchObject({ connection: 'yes', udp: 'no', tcp: 'no', ip: 'yes' });
    expect([results('2').connection, results('1.1').connection, code]).toEqual(['no', 'no', 0]);
  });
});
