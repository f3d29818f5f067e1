import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import {
  PROXY_EGRESS,
  startProxy,
  testLab,
  udpTarget,
  waitFor,
  type Host,
  type RunningProxy,
} from '../../lab/vitest.js';
import { ipRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { ip, read, udp } from '../../unit/wire/ip-packets.js';
import { expectPing, ipStage, openTunnel, POOL } from './ip-stage.js';

/** The devices, routes and tables of every proxy on a node. */
async function traces(node: Host): Promise<string[]> {
  const listing = await node.sh('ip -brief link; ip route; ip -6 route; nft list tables');
  return listing.split('\n').filter((line) => line.includes('masq-'));
}

async function problems(proxy: RunningProxy): Promise<{ reason: string; message: string; fatal: boolean }[]> {
  return (await proxy.admin.json('/api/v1/status')).problems;
}

const reasons = async (proxy: RunningProxy) => (await problems(proxy)).map(({ reason }) => reason);

describe.runIf(canRun('the node set-up of CONNECT-IP', 'root', 'go'))('the node', () => {
  it.each(['SIGTERM', 'SIGKILL'] as const)(
    'keeps no device, route or rule after %s, and takes the proxy back',
    async (signal) => {
      const { proxy, net } = await ipStage(testLab());
      expect(await traces(net.proxy)).toHaveLength(4);
      await proxy.process.stop(signal);
      await waitFor('the node to be clean', async () => (await traces(net.proxy)).length === 0);
      await proxy.start();
      await expectPing(await openTunnel(net.client, proxy));
    },
  );

  it('loses a table that was left behind, and keeps ours through a flush and the death of nft', async () => {
    const { proxy, net } = await ipStage(testLab());
    const [table] = (await net.proxy.sh('nft list tables')).split('\n');
    await proxy.process.stop();
    await net.proxy.sh(
      `nft '${table} { chain stale { type filter hook forward priority 0; policy drop; }; }'`,
    );
    await proxy.start();
    await net.proxy.sh('nft flush ruleset');
    const tunnel = await openTunnel(net.client, proxy);
    await expectPing(tunnel);

    const { pid } = proxy.process;
    const children = () =>
      readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
    const nft = () =>
      children().find((child) => readFileSync(`/proc/${child}/cmdline`, 'utf8').includes('--interactive'));
    const first = await waitFor("the proxy's nft", nft);
    process.kill(Number(first), 'SIGKILL');
    await waitFor(
      'new rules',
      async () => nft() !== first && (await net.proxy.sh('nft list ruleset')).includes('masquerade'),
    );
    await expectPing(await openTunnel(net.client, proxy));
  });

  it('gets back a device that someone deleted, and open tunnels carry on', async () => {
    const { proxy, net } = await ipStage(testLab(), { spec: { workers: 2 } });
    const tunnel = await openTunnel(net.client, proxy);
    const [device] = /masq-\w+/.exec(await net.proxy.sh('ip link'))!;
    await net.proxy.sh(`ip link delete ${device}`);
    await waitFor('a new device with its routes', async () => (await traces(net.proxy)).length === 4);
    await expectPing(tunnel);
  });

  it('holds two proxies that disturb each other in nothing', async () => {
    const { proxy, net } = await ipStage(testLab(), { spec: { targets: [{ action: 'Allow' }] } });
    const other = await startProxy(net.proxy, {
      pools: { others: { cidrs: ['10.88.0.0/24', POOL[1]!] } },
      spec: { targets: [{ action: 'Allow' }] },
    });
    expect(await problems(other)).toMatchObject([
      { reason: 'RouteConflict', message: expect.stringContaining(POOL[1]!) },
    ]);
    const [ours, theirs] = await Promise.all([openTunnel(net.client, proxy), openTunnel(net.client, other)]);
    expect([theirs.ipv4, theirs.ipv6]).toEqual(['10.88.0.0', undefined]);
    await expectPing(ours);
    // If this crossed, it would be the next packet that the other client gets.
    await ours.client.send(ip(ours.ipv4, theirs.ipv4, 17, udp(1, 2)));
    await expectPing(ours);
    await expectPing(theirs);
    expect(
      await other.metric('masque_dropped_packets_total', { direction: 'to_client', reason: 'prohibited' }),
    ).toBe(0);
    await other.process.stop('SIGKILL');
    await waitFor("only the first proxy's traces", async () => (await traces(net.proxy)).length === 4);
    await expectPing(ours);
  });

  it('and other clients are reached where a rule names them', async () => {
    const targets = [{ action: 'Allow' as const, cidrs: [PROXY_EGRESS.ipv4, ...POOL] }];
    const { proxy, net } = await ipStage(testLab(), { spec: { targets } });
    const [a, b] = await Promise.all([openTunnel(net.client, proxy), openTunnel(net.client, proxy)]);
    const listener = await udpTarget(net.proxy, PROXY_EGRESS.ipv4);
    expect((await a.exchange(ip(a.ipv4, listener.address, 17, udp(1, listener.port)))).from).toBe(
      listener.address,
    );
    for (const family of ['ipv4', 'ipv6'] as const) {
      await a.client.send(ip(a[family], b[family], 17, udp(1, 2)));
      expect(read(await b.client.receive())).toMatchObject({ from: a[family], to: b[family] });
    }
  });

  it('follows an edit of the pool, under a live lease', async () => {
    const { proxy, net } = await ipStage(testLab(), { pools: { clients: { cidrs: ['10.77.0.0/24'] } } });
    const routes = async () => (await net.proxy.sh('ip route')).match(/^10\.\S+/gm)?.join();
    const old = await openTunnel(net.client, proxy);
    proxy.rewrite({ pools: { clients: { cidrs: ['10.78.0.0/24'] } } });
    await waitFor('the new routes', async () => (await routes()) === '10.77.0.0,10.78.0.0/24');
    const fresh = await openTunnel(net.client, proxy);
    expect(fresh.ipv4).toBe('10.78.0.0');
    await Promise.all([expectPing(old), expectPing(fresh)]);
    await old.client.close();
    await waitFor('the old route to go', async () => (await routes()) === '10.78.0.0/24');
  });

  it('is checked at start, and each remedy clears its problem', async () => {
    const { proxy, net } = await ipStage(testLab());
    expect(await problems(proxy)).toEqual([]);
    await proxy.process.stop();
    await net.proxy.sysctl({
      'net.ipv4.ip_forward': 0,
      'net.ipv6.conf.all.forwarding': 0,
      'net.ipv4.conf.all.rp_filter': 1,
    });
    await net.proxy.sh(
      "nft 'table inet wall { chain through { type filter hook forward priority 0; policy drop; }; }'",
    );
    await proxy.start();
    expect(await reasons(proxy)).toEqual([
      'ForwardingDisabled',
      'ForwardingDisabled',
      'StrictReversePathFilter',
      'ForwardDropped',
    ]);
    for (const { message } of await problems(proxy)) {
      const remedy = /run: (.*)$/.exec(message)![1]!;
      const [, name, value] = /^sysctl -w (\S+)=(\d)$/.exec(remedy) ?? [];
      await (name ? net.proxy.sysctl({ [name]: Number(value) }) : net.proxy.sh(remedy));
    }
    await waitFor('the problems to clear', async () => (await problems(proxy)).length === 0);
    await expectPing(await openTunnel(net.client, proxy));
  });

  it('without the privilege for a TUN refuses CONNECT-IP, says why, and serves UDP', async () => {
    const under = ['setpriv', '--bounding-set=-net_admin', '--inh-caps=-net_admin'];
    const { proxy, connect, udp } = await ipStage(testLab(), { under });
    expect(await problems(proxy)).toEqual([
      { reason: 'TunUnavailable', message: expect.stringContaining('NET_ADMIN'), fatal: true },
    ]);
    expect((await proxy.admin.json('/api/v1/status')).ready).toBe(false);
    const { status, headers } = await (await (await connect()).request(ipRequest())).response();
    expect([status, headers['proxy-status']]).toEqual([503, expect.stringContaining('TunUnavailable')]);
    expect(await (await udp()).echo('hello')).toBe('hello');
  });
});
