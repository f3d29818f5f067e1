/** Bound UDP between a scripted client and peers on other hosts: a real STUN server, NAT, and the policy. */
import { describe, expect, it } from 'vitest';
import {
  CLIENT,
  hostPort,
  link,
  PROXY,
  PROXY_EGRESS,
  TARGET,
  testLab,
  udpTarget,
  waitFor,
} from '../../lab/vitest.js';
import { bindingRequest, mappedAddress, stunServer } from '../../peers/coturn.js';
import { canRun } from '../../tools/guard.js';
import { logged, reconfigure } from '../control/ask.js';
import { networkStage, shared } from '../stage.js';
import { Bound, endpointOf, peerBytes, splitPeer } from './bound-client.js';

const SECOND_PEER = '198.51.100.3';
const ALLOW = { action: 'Allow' as const, cidrs: ['198.51.100.0/24', '2001:db8:2::/64'] };
const DROPS = 'masque_dropped_packets_total';
const packet = (text: string) => [{ data: Buffer.from(text) }];

describe.runIf(canRun('bound UDP', 'root', 'go', 'python3', 'apt-get'))('a bound port', () => {
  const stage = shared(async (lab) => {
    const stage = await networkStage(lab, {
      spec: { workers: 2, boundUDP: { enabled: true }, targets: [ALLOW] },
    });
    const { proxy, target } = stage.net;
    await proxy.sh(`ip route add default via ${TARGET.ipv4}; ip route add default via ${TARGET.ipv6}`);
    await target.sh(`ip address add ${SECOND_PEER}/24 dev to-proxy`);
    return { ...stage, stun: await stunServer(target, [TARGET.ipv4, TARGET.ipv6]) };
  });
  const peerAt = (address: string) => udpTarget(stage.net.target, address, { echo: false });

  it.each(['3', '2'])(
    'has the address that a STUN server sees, in both families, on HTTP/%s',
    async (version) => {
      const bound = await Bound.open(await (version === '3' ? stage.connect() : stage.connectHttp2()));
      const { port } = bound.at;
      expect(bound.headers).toMatchObject({
        'connect-udp-bind': '?1',
        'capsule-protocol': '?1',
        'proxy-public-address': `"${PROXY_EGRESS.ipv4}:${port}", "[${PROXY_EGRESS.ipv6}]:${port}"`,
      });
      expect(port).toBeGreaterThanOrEqual(40_000);
      expect(port).toBeLessThanOrEqual(49_999);
      expect(await bound.register(2)).toBe('ACK 2');

      for (const [family, server] of stage.stun.entries()) {
        await bound.send(2, peerBytes(server), bindingRequest());
        const { from, data } = splitPeer((await bound.receive()).payload);
        expect([from, mappedAddress(data)]).toEqual([server, bound.publicAddresses[family]]);

        const compressed = 4 + 2 * family;
        expect(await bound.register(compressed, server)).toBe(`ACK ${compressed}`);
        await bound.send(compressed, bindingRequest());
        const { context, payload } = await bound.receive();
        expect([context, mappedAddress(payload)]).toEqual([compressed, bound.publicAddresses[family]]);
      }
    },
  );

  it('is reached by peers that the client never wrote to, and answers them from the same port', async () => {
    const bound = await Bound.open(await stage.connect());
    await bound.register(2);
    for (const address of [TARGET.ipv4, SECOND_PEER, TARGET.ipv6]) {
      const peer = await peerAt(address);
      const advertised = bound.publicAddresses[Number(address.includes(':'))]!;
      await peer.send(advertised, packet(`from ${address}`));
      expect(await bound.addressed()).toEqual({
        context: 2,
        from: endpointOf(peer),
        text: `from ${address}`,
      });
      await bound.send(2, peerBytes(peer), 'hello');
      expect(await peer.take()).toEqual([{ from: advertised, tos: 0, data: Buffer.from('hello') }]);
    }
  });

  it('is listed and logged with its public addresses', async () => {
    const bound = await Bound.open(await stage.connect());
    const publicAddresses = bound.publicAddresses.map(({ address, port }) => hostPort(address, port));
    const { id, ...item } = await waitFor('the listing', async () =>
      (await stage.proxy.admin.items('tunnels')).find(
        (each) => each.publicAddresses?.[0] === publicAddresses[0],
      ),
    );
    expect(item).toMatchObject({ kind: 'bound', target: '*', publicAddresses });
    await bound.stream.end();
    expect(await logged(stage.proxy, { tunnel: id })).toMatchObject({ kind: 'bound', publicAddresses });
  });

  it('takes packets only at the addresses that it advertised', async () => {
    const bound = await Bound.open(await stage.connect());
    await bound.register(2);
    await stage.net.target.sh(`ip route add ${PROXY.ipv4} via ${PROXY_EGRESS.ipv4}`);
    const peer = await peerAt(TARGET.ipv4);
    await peer.send({ address: PROXY.ipv4, port: bound.at.port }, packet('at another address'));
    await peer.send(bound.at, packet('at its own'));
    expect((await bound.addressed()).text).toBe('at its own');
  });

  it('passes nothing to or from a peer that the policy denies, under any spelling', async () => {
    const bound = await Bound.open(await stage.connect());
    await bound.register(2);
    const [out, back] = [
      await stage.watch(DROPS, { direction: 'to_target', reason: 'prohibited' }),
      await stage.watch(DROPS, { direction: 'to_client', reason: 'denied_peer' }),
    ];
    const outside = await udpTarget(stage.net.client, CLIENT.ipv4, { echo: false });
    const onNode = await udpTarget(stage.net.proxy, '::', { echo: false });
    const denied = [
      endpointOf(outside),
      { address: `::ffff:${CLIENT.ipv4}`, port: outside.port },
      ...['127.0.0.1', '::1', '0.0.0.0', PROXY_EGRESS.ipv4].map((address) => ({
        address,
        port: onNode.port,
      })),
    ];
    for (const [index, peer] of denied.entries()) {
      expect(await bound.register(10 + 2 * index, peer)).toBe(`CLOSE ${10 + 2 * index}`);
      await bound.send(10 + 2 * index, 'compressed');
      await bound.send(2, peerBytes(peer), 'uncompressed');
    }
    expect(await out.grown(denied.length)).toBe(denied.length);

    await stage.net.client.sh(`ip route add ${PROXY_EGRESS.ipv4} via ${PROXY.ipv4}`);
    await outside.send(bound.at, packet('denied'));
    await back.grown();
    await bound.send(2, peerBytes(stage.echo), 'allowed');
    expect((await bound.addressed()).text).toBe('allowed');
    expect([await outside.total(), await onNode.total()]).toEqual([0, 0]);
  });

  it('closes the context of a peer that a changed policy denies, and keeps the others', async () => {
    const bound = await Bound.open(await stage.connect());
    const [kept, lost] = [await peerAt(TARGET.ipv4), await peerAt(SECOND_PEER)];
    await bound.register(2);
    await bound.register(4, kept);
    await bound.register(6, lost);
    const named = await Bound.open(await stage.connect(), {}, lost);
    const back = await stage.watch(DROPS, { direction: 'to_client', reason: 'denied_peer' });

    await reconfigure(stage.proxy, {
      spec: { targets: [{ action: 'Deny', ports: [lost.port], cidrs: [SECOND_PEER] }, ALLOW] },
    });
    expect(await bound.answer()).toBe('CLOSE 6');
    expect(await named.stream.ended()).not.toBe('end');
    await bound.send(6, 'compressed');
    await bound.send(2, peerBytes(lost), 'uncompressed');
    await bound.send(4, 'last');
    await kept.take();
    await lost.send(bound.at, packet('denied'));
    await back.grown();
    await kept.send(bound.at, packet('allowed'));
    expect([await bound.text(), await lost.total()]).toEqual(['4: allowed', 0]);
  });

  it('reaches another client of the same node once a rule opens the ports for bound UDP', async () => {
    const [first, second] = [
      await Bound.open(await stage.connect()),
      await Bound.open(await stage.connect()),
    ];
    expect(await first.register(2, second.at)).toBe('CLOSE 2');
    const hairpin = {
      action: 'Allow' as const,
      cidrs: [PROXY_EGRESS.ipv4],
      protocols: ['UDP'],
      ports: ['40000-49999'],
    };
    await reconfigure(stage.proxy, { spec: { targets: [hairpin, ALLOW] } });
    let context = 2;
    await waitFor('the rule', async () =>
      (await first.register((context += 2), second.at)).startsWith('ACK'),
    );
    let back = 0;
    await waitFor('the rule', async () => (await second.register((back += 2), first.at)).startsWith('ACK'));
    await first.send(context, 'next door');
    expect(await second.text()).toBe(`${back}: next door`);
  });

  it('advertises the outside of a NAT, which the STUN server confirms', async () => {
    const outside = '203.0.113.7';
    const lab = testLab();
    const { proxy, net, connect } = await networkStage(lab, {
      spec: {
        boundUDP: {
          enabled: true,
          publicAddresses: ['203.0.113.8=10.9.9.9', `${outside}=${PROXY_EGRESS.ipv4}`],
        },
        targets: [{ action: 'Allow', cidrs: ['203.0.113.2'] }],
      },
    });
    const internet = await lab.host('internet');
    await link(net.target, internet, 3);
    await net.target.sysctl({ 'net.ipv4.ip_forward': 1 });
    await net.proxy.sh(`ip route add default via ${TARGET.ipv4}`);
    await net.target.sh(`ip address add ${outside}/24 dev to-internet`);
    await net.target.run('nft', [
      `table ip nat {
        chain arriving { type nat hook prerouting priority -100; ip daddr ${outside} dnat to ${PROXY_EGRESS.ipv4}; }
        chain leaving { type nat hook postrouting priority 100; ip saddr ${PROXY_EGRESS.ipv4} snat to ${outside}; }
      }`,
    ]);
    const [server] = await stunServer(internet, ['203.0.113.2']);
    const stranger = await udpTarget(internet, '203.0.113.2', { echo: false });

    for (const publicAddresses of [undefined, [outside]]) {
      if (publicAddresses)
        await reconfigure(proxy, { spec: { boundUDP: { enabled: true, publicAddresses } } });
      const bound = await Bound.open(await connect());
      expect(bound.publicAddresses).toEqual([{ address: outside, port: expect.any(Number) }]);
      await bound.register(2);
      await bound.send(2, peerBytes(server!), bindingRequest());
      expect(mappedAddress(splitPeer((await bound.receive()).payload).data)).toEqual(bound.at);
      await stranger.send(bound.at, packet('through the NAT'));
      expect((await bound.addressed()).text).toBe('through the NAT');
    }
  });
});
