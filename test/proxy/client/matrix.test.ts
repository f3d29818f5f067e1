/** Every kind of tunnel on every HTTP version, with the proxy and the target both on IPv4, then both on IPv6. */
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import {
  FAMILIES,
  PROXY,
  startProxy,
  suiteLab,
  TARGET,
  tcpTarget,
  topology,
  udpTarget,
  type Family,
  type RunningProxy,
  type Topology,
} from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { LocalSender, masqueIp, masqueUdp, ping, proxyFlags, textOf } from './masque-client.js';

const CONNECT_TCP = fileURLToPath(new URL('connect-tcp.js', import.meta.url));
const PAYLOAD = 'masque '.repeat(170);

describe.runIf(canRun('the table of tunnels', 'root', 'python3'))('tunnels', () => {
  const lab = suiteLab();
  let net: Topology;
  let proxy: RunningProxy;

  beforeAll(async () => {
    net = await topology(lab);
    proxy = await startProxy(net.proxy, { pools: { clients: { cidrs: ['10.77.0.0/24', 'fd77::/120'] } } });
  });

  const endpoint = (family: Family) => ({ ...proxy, address: PROXY[family] });

  const carry = {
    async udp(http: string, family: Family) {
      const echo = await udpTarget(net.target, TARGET[family]);
      const { program, local } = await masqueUdp(net.client, echo, [
        ...proxyFlags(endpoint(family)),
        '--http',
        http,
      ]);
      onTestFinished(async () => void (await Promise.all([program.stop(), echo.close()])));
      expect(await (await LocalSender.open(net.client, local)).echo(PAYLOAD)).toBe(PAYLOAD);
    },

    async ip(http: string, family: Family) {
      const flags = [...proxyFlags(endpoint(family)), '--http', http, '--route', TARGET[family]];
      const { program } = await masqueIp(net.client, flags);
      onTestFinished(async () => void (await program.stop()));
      const fullSize = String(1280 - (family === 'ipv4' ? 28 : 48));
      expect(await ping(net.client, TARGET[family], '-M', 'do', '-s', fullSize)).toContain('1 received');
    },

    async tcp(http: string, family: Family) {
      const echo = await tcpTarget(net.target, TARGET[family]);
      const flags = { proxy: [textOf(endpoint(family))], ca: proxy.caFile, token: proxy.token, http };
      const args = [CONNECT_TCP, JSON.stringify(flags), textOf(echo), PAYLOAD];
      expect(await net.client.run(process.execPath, args)).toBe(PAYLOAD);
    },
  };

  const table = (['udp', 'ip', 'tcp'] as const).flatMap((kind) =>
    ['3', '2', '1.1'].flatMap((http) => FAMILIES.map((family) => [kind, http, family] as const)),
  );

  it.each(table)('carries %s over HTTP/%s on %s', async (kind, http, family) => {
    const opened = () => proxy.metric('masque_tunnels_total', { kind, http_version: http });
    const before = await opened();
    await carry[kind](http, family);
    expect(await opened()).toBe(before + 1);
  });
});
