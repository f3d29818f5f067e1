/** A broad Allow on a node whose addresses change, in namespaces with no route out. */
import { describe, expect, it } from 'vitest';
import { hostPort, PROXY_EGRESS, tcpTarget, udpTarget, waitFor } from '../../lab/vitest.js';
import { tcpRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { ip, udp } from '../../unit/wire/ip-packets.js';
import { ipStage, openTunnel } from '../ip/ip-stage.js';
import { shared } from '../stage.js';
import { ask, bearer, expectEcho } from './ask.js';

const SERVICES = '203.0.113.128/25';
const BOB = 'a-token-for-the-bystander';

describe.runIf(canRun("the node's own addresses", 'root', 'go'))('under a broad Allow', () => {
  const stage = shared(async (lab) => {
    const targets = [{ action: 'Allow' as const, cidrs: ['0.0.0.0/0', '::/0', SERVICES] }];
    const started = await ipStage(lab, { spec: { targets }, tokens: { bob: BOB } });
    await started.net.proxy.sh(`
      ip route add 203.0.113.0/24 dev to-target
      ip route add 2001:db8:3::/64 dev to-target
      nft add table inet services
      nft add chain inet services output '{ type nat hook output priority -100; }'
      nft add chain inet services postrouting '{ type nat hook postrouting priority 100; }'
      nft add rule inet services postrouting ct status dnat masquerade fully-random`);
    return { ...started, bystander: await started.udp(bearer(BOB)) };
  });

  const translate = (from: string, to: string, port: number) =>
    stage.net.proxy.run('nft', [
      `add rule inet services output ${from.includes(':') ? 'ip6' : 'ip'} daddr ${from} tcp dport 80 dnat to ${hostPort(to, port)}`,
    ]);

  /** The first bytes that come back through a TCP tunnel, or nothing. */
  async function answerOf(address: string, port: number): Promise<string> {
    const stream = await (await stage.connect()).request(tcpRequest({ address, port }));
    if ((await stream.response().catch(() => undefined))?.status !== 200) return '';
    await stream.send('GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n').catch(() => {});
    const { event, data } = await stream.events.take('an answer or the end', ({ event }) => event !== 'stop');
    return event === 'data' ? Buffer.from(data!, 'hex').toString() : '';
  }

  it.each([
    ['203.0.113.10', PROXY_EGRESS.ipv4],
    ['2001:db8:3::10', PROXY_EGRESS.ipv6],
  ])('no tunnel reaches the admin port through the DNAT address %s', async (service, node) => {
    await translate(service, node, stage.proxy.adminPort);
    expect(await answerOf(service, 80)).toBe('');
    await expectEcho(stage.bystander);
    const scrape = await stage.net.proxy.run('curl', [
      '-sS',
      '--noproxy',
      '*',
      `http://${hostPort(service, 80)}/healthz`,
    ]);
    expect(scrape).toBe('ok\n');
  });

  it('a DNAT address that leads elsewhere works', async () => {
    const { address, port } = await tcpTarget(stage.net.target, stage.echo.address);
    await translate('203.0.113.11', address, port);
    expect(await answerOf('203.0.113.11', 80)).toContain('GET /healthz');
  });

  it('no tunnel reaches the admin port at an address that the node has only just got', async () => {
    for (const address of ['203.0.113.20', '203.0.113.21', '198.51.100.22']) {
      await stage.net.proxy.sh(
        `ip address add ${address}/${address.startsWith('198') ? 24 : 32} dev to-target`,
      );
      expect(await answerOf(address, stage.proxy.adminPort)).toBe('');
    }
    await expectEcho(stage.bystander);
  });

  it("the Service range opens addresses that are bound on kube-ipvs0, and no other of the node's", async () => {
    const [service, other] = ['203.0.113.130', '203.0.113.30'];
    await stage.net.proxy.sh(`
      ip link add kube-ipvs0 type veth peer name unused
      ip address add ${service}/32 dev kube-ipvs0
      ip address add ${other}/32 dev kube-ipvs0`);
    const [inRange, outside] = [
      await udpTarget(stage.net.proxy, service),
      await udpTarget(stage.net.proxy, other),
    ];
    const connection = await stage.connect();
    await waitFor('the new addresses to be known', async () =>
      (await ask(connection, outside)).startsWith('403'),
    );
    await expectEcho(await connection.udp(inRange));
    expect(await answerOf(service, stage.proxy.adminPort)).toBe('');

    const tunnel = await openTunnel(stage.net.client, stage.proxy);
    await waitFor('a packet of an IP tunnel to arrive', async () => {
      await tunnel.client.send(ip(tunnel.ipv4, service, 17, udp(4000, inRange.port, 'by IP')));
      return (await inRange.drain()).some(({ data }) => data.toString() === 'by IP');
    });
  });
});
