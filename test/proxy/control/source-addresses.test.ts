/** What targets see under `spec.egress.sourceAddresses`. */
import type { Socket } from 'node:net';
import { describe, expect, it } from 'vitest';
import {
  FAMILIES,
  TARGET,
  tcpTarget,
  testLab,
  udpTarget,
  waitFor,
  type UdpTarget,
} from '../../lab/vitest.js';
import { ipRequest, tcpRequest, udpRequest, type Connection } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { ip, udp } from '../../unit/wire/ip-packets.js';
import { Bound } from '../bound/bound-client.js';
import { expectPing, ipStage, openTunnel } from '../ip/ip-stage.js';
import { networkStage, type NetworkStage, openReturnPath, shared } from '../stage.js';
import { logged, reconfigure } from './ask.js';

const runnable = canRun('source addresses', 'root', 'go', 'python3', 'curl');
/** The first has the subnet's broadcast address, which is local to the node too. */
const LISTED = ['198.51.100.240/28', '2001:db8:2::f0/124'];
const HELD = {
  ipv4: ['198.51.100.241', '198.51.100.242', '198.51.100.243'],
  ipv6: ['2001:db8:2::f1', '2001:db8:2::f2'],
};
const spec = { egress: { sourceAddresses: LISTED }, boundUDP: { enabled: true } };

/** The kernel would choose no address that is deprecated or secondary by itself. */
async function addAddresses({ net, proxy }: NetworkStage): Promise<void> {
  await logged(proxy, { reason: 'NoSourceAddress' });
  await net.proxy.sh(
    [
      ...HELD.ipv4.map((address) => `ip address add ${address}/24 dev to-target`),
      ...HELD.ipv6.map((address) => `ip address add ${address}/64 dev to-target nodad preferred_lft 0`),
    ].join('\n'),
  );
  const rule = `${HELD.ipv6.at(-1)}]`;
  await waitFor('the proxy to see them', async () => (await net.proxy.sh('nft list ruleset')).includes(rule));
}

const lastSource = async (target: UdpTarget) => (await target.take())[0]!.from.address;
const sourceOf = async (connection: Connection, target: UdpTarget) =>
  (await openReturnPath(connection, target)).back;

describe.runIf(runnable)('with source addresses', () => {
  const stage = shared(async (lab) => {
    const stage = await ipStage(lab, { spec });
    await addAddresses(stage);
    return stage;
  });

  it.each(FAMILIES)(
    "an identity's UDP, bound UDP, TCP and http:// share one of them, on %s",
    async (family) => {
      const { net, proxy } = stage;
      const serve = (socket: Socket) =>
        socket.once('data', () => socket.end(`HTTP/1.0 200 OK\r\n\r\n${socket.remoteAddress}`));
      const [echo, origin] = await Promise.all([
        udpTarget(net.target, TARGET[family]),
        tcpTarget(net.target, TARGET[family], { serve }),
      ]);
      const connection = await stage.connect();
      const { address } = await sourceOf(connection, echo);
      expect(HELD[family]).toContain(address);

      const bound = await Bound.open(connection, {}, echo);
      await bound.send(0, 'hello');
      expect(await bound.text()).toBe('0: hello');
      expect(await lastSource(echo)).toBe(address);
      expect(bound.publicAddresses.map((each) => each.address)).toContain(address);

      const url = `http://${family === 'ipv6' ? `[${origin.address}]` : origin.address}:${origin.port}/`;
      const flags = [
        '-sS',
        '--noproxy',
        '',
        '-x',
        proxy.url,
        '--proxy-cacert',
        proxy.caFile,
        '--proxy-header',
        `Proxy-Authorization: Bearer ${proxy.token}`,
      ];
      for (const tunnel of [['--proxytunnel'], []])
        expect(await net.client.run('curl', [...flags, ...tunnel, url])).toBe(address);
    },
  );

  it.each(FAMILIES)('masqueraded clients use them all, and a flow is told its own, on %s', async (family) => {
    const echo = await udpTarget(stage.net.target, TARGET[family]);
    const seen = new Set<string>();
    for (let clients = 0; seen.size < HELD[family].length; clients++) {
      expect(clients, 'clients before each address had one').toBeLessThan(40);
      const tunnel = await openTunnel(stage.net.client, stage.proxy);
      await tunnel.exchange(ip(tunnel[family], echo.address, 17, udp(5000, echo.port)));
      seen.add(await lastSource(echo));
      await expectPing(tunnel);
    }
    expect([...seen].sort()).toEqual(HELD[family]);

    const connection = await stage.connect();
    const request = { ...ipRequest(echo.address), 'ip-protocol': '17' };
    const flow = await connection.tunnel(request);
    await flow.sendDatagram(udp(5000, echo.port));
    const told = await lastSource(echo);
    expect((await flow.response()).headers['ip-address']).toBe(`"${told}"`);

    // A connection's flows share a source where they can, so the next may ask for that address and no other.
    for (const address of [HELD[family].find((each) => each !== told), told]) {
      const asking = { ...request, 'ip-protocol': '253', 'ip-address': `"${address}"` };
      const { status, headers } = await (await connection.request(asking)).response();
      expect([status, headers['ip-address']]).toEqual(
        address === told ? [200, `"${told}"`] : [409, undefined],
      );
    }
  });

  it('nothing leaves in a family that has none, until the list goes', async () => {
    const { net, proxy } = stage;
    const echo = await udpTarget(net.target, TARGET.ipv6);
    await reconfigure(proxy, { spec: { egress: { sourceAddresses: [LISTED[0]!] } } });
    const connection = await stage.connect();
    for (const request of [
      udpRequest(echo),
      tcpRequest(echo),
      { ...ipRequest(echo.address), 'ip-protocol': '17' },
    ]) {
      const { status, headers } = await (await connection.request(request)).response();
      expect([status, headers['proxy-status']]).toEqual([502, expect.stringContaining('sourceAddresses')]);
    }
    const tunnel = await openTunnel(net.client, proxy);
    await tunnel.client.send(ip(tunnel.ipv6, echo.address, 17, udp(5001, echo.port)));
    await expectPing(tunnel);
    expect(await echo.drain()).toEqual([]);

    await reconfigure(proxy, { spec: { egress: { sourceAddresses: [] } } });
    expect((await sourceOf(connection, echo)).address).toBe('2001:db8:2::1');
  });
});

it.runIf(runnable)(
  'several source addresses carry more tunnels than one has ports for, and leave the node its own',
  async () => {
    const stage = await networkStage(testLab(), { spec: { egress: { sourceAddresses: [LISTED[0]!] } } });
    const { net, proxy, echo } = stage;
    await net.proxy.sh(HELD.ipv4.map((address) => `ip address add ${address}/24 dev to-target`).join('\n'));
    const origin = await tcpTarget(net.target, TARGET.ipv4);
    await net.proxy.sysctl({
      'net.ipv4.ip_local_port_range': '20000 20040',
      'net.ipv4.ip_local_reserved_ports': 20_003,
    });
    await proxy.process.stop('SIGKILL');
    await proxy.start();
    const connection = await stage.connect();
    // Of 40 ports the node keeps the upper half, which leaves 60 on three addresses, of which the pod takes half.
    const ends = [];
    for (let n = 0; n < 26; n++) {
      ends.push(await sourceOf(connection, echo));
      await connection.tunnel(tcpRequest(origin));
    }
    await waitFor('the connections', () => origin.connections.length === ends.length);
    const ports = [
      ...ends.map(({ port }) => port),
      ...origin.connections.map(({ remotePort }) => remotePort!),
    ];
    expect(ports.filter((port) => port < 20_000 || port > 20_020 || port === 20_003)).toEqual([]);
    expect(new Set(ends.map(({ address }) => address)).size).toBeGreaterThan(1);
  },
);
