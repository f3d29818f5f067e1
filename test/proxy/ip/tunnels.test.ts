import { describe, expect, it } from 'vitest';
import { FAMILIES, PROXY, PROXY_EGRESS, TARGET, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { bytes, H3, ipRequest, tlv, varint } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { address, echoRequest, icmpProtocol, ip, read, readIcmp, udp } from '../../unit/wire/ip-packets.js';
import { shared } from '../stage.js';
import { ipStage, learntMtu, openTunnel, rawEcho, routeToProxy } from './ip-stage.js';

const [ADDRESS_ASSIGN, ADDRESS_REQUEST, ROUTE_ADVERTISEMENT] = [1, 2, 3];
const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const runnable = canRun('CONNECT-IP tunnels', 'root', 'go');

describe.runIf(runnable)('tunnel mode, with two workers', () => {
  const stage = shared((lab) =>
    ipStage(lab, {
      spec: {
        workers: 2,
        targets: [{ action: 'Allow' }],
        auth: { tokens: { secretName: 'tokens' }, anonymous: true },
      },
    }),
  );
  const open = (path?: string) => openTunnel(stage.net.client, stage.proxy, path);

  describe.each(FAMILIES)('on %s', (family) => {
    const target = TARGET[family];
    const header = family === 'ipv4' ? 20 : 40;

    it('connect-ip-go exchanges 1280-byte packets through the masquerade', async () => {
      const [tunnel, echo] = await Promise.all([open(), udpTarget(stage.net.target, target)]);
      const data = Buffer.alloc(1280 - header - 8, 'x');
      const reply = await tunnel.exchange(
        ip(tunnel[family], target, 17, udp(5000, echo.port, data), { tos: 2 }),
      );
      // The node takes one off the TTL as it routes the packet into the tunnel.
      expect(reply).toMatchObject({ from: target, to: tunnel[family], valid: true, tos: 2, ttl: 63 });
      expect(reply.payload.subarray(8)).toEqual(data);
      expect((await echo.take())[0]!.from.address).toBe(PROXY_EGRESS[family]);
      const leases = await stage.proxy.admin.items('leases');
      expect(leases).toContainEqual(
        expect.objectContaining({
          address: `${tunnel[family]}/${header === 20 ? 32 : 128}`,
          identity: 'alice',
          mode: 'tunnel',
        }),
      );
      expect(await stage.proxy.metric('masque_address_lease_info')).toBe(leases.length);
    });

    it("the target's ICMP errors, and the node's, reach the client", async () => {
      const tunnel = await open();
      const closedPort = await tunnel.exchange(ip(tunnel[family], target, 17, udp(5000, 9)));
      expect(readIcmp(closedPort.payload)).toMatchObject(
        header === 20 ? { type: 3, code: 3 } : { type: 1, code: 4 },
      );
      const expired = await tunnel.exchange(ip(tunnel[family], target, 17, udp(5001, 9), { ttl: 2 }));
      expect(readIcmp(expired.payload).type).toBe(header === 20 ? 11 : 3);
    });

    it('the target learns the true size of a datagram, and that size arrives', async () => {
      const [tunnel, echo] = await Promise.all([open(), udpTarget(stage.net.target, target)]);
      await tunnel.exchange(ip(tunnel[family], target, 17, udp(5002, echo.port)));
      const { from } = (await echo.take())[0]!;
      await echo.send(from, [{ data: Buffer.alloc(1500 - header - 8) }]);
      const mtu = await learntMtu(stage.net.target, from.address);
      expect(mtu).toBeGreaterThanOrEqual(1280);
      await echo.send(from, [{ data: Buffer.alloc(mtu - header - 8) }]);
      expect(await tunnel.client.receive()).toHaveLength(mtu);
    });

    it('a broad Allow rule opens neither the node nor another client', async () => {
      const [tunnel, other, listener] = await Promise.all([
        open(),
        open(),
        udpTarget(stage.net.proxy, PROXY_EGRESS[family]),
      ]);
      // connect-ip-go keeps to its routes, so the bare client sends these.
      const bare = await (await stage.connect()).tunnel({ ...ipRequest(), 'ip-version': family.at(-1) });
      const own = JSON.parse((await bare.response()).headers['ip-address']!);
      const dropped = await stage.watch('masque_dropped_packets_total', { direction: 'to_target' });
      const forbidden = [PROXY_EGRESS[family], PROXY[family], other[family]].map((to) =>
        ip(own, to, 17, udp(1, listener.port)),
      );
      for (const packet of [...forbidden, ip(tunnel[family], target, 17, udp(1, 9))]) {
        await bare.sendDatagram(packet);
        const error = readIcmp(read((await bare.datagram()).payload).payload);
        expect(error).toMatchObject({ type: header === 20 ? 3 : 1, quote: packet });
      }
      expect([await dropped.grown(4), await listener.total()]).toEqual([4, 0]);
    });
  });

  it('an address that the node gains is closed at once, and soon leaves the routes', async () => {
    const [tunnel, listener] = await Promise.all([open(), udpTarget(stage.net.proxy, '0.0.0.0')]);
    // On a device that is down, as kube-proxy keeps its addresses.
    await stage.net.proxy.sh(
      'ip link add idle type veth peer name idle-peer; ip address add 203.0.113.7/32 dev idle',
    );
    await tunnel.client.send(ip(tunnel.ipv4, '203.0.113.7', 17, udp(1, listener.port)));
    expect(await tunnel.client.routes()).toContainEqual(expect.objectContaining({ end: '203.0.113.6' }));
    expect(await listener.total()).toBe(0);
  });

  it('packets that the target starts reach the worker that owns each tunnel', async () => {
    await routeToProxy(stage.net.target, ['10.77.0.0/24']);
    const sender = await udpTarget(stage.net.target, TARGET.ipv4);
    const workers = new Set<number>();
    for (let opened = 0; opened < 4 || (workers.size < 2 && opened < 30); opened++) {
      const tunnel = await (await stage.connect()).tunnel({ ...ipRequest(), 'ip-version': '4' });
      const own = JSON.parse((await tunnel.response()).headers['ip-address']!);
      // The kernel picks a queue by a hash of the ports, so about half of these are handed over.
      const ports = Array.from({ length: 16 }, (_, i) => 6000 + i);
      for (const port of ports) await sender.send({ address: own, port }, [{ data: bytes('hello') }]);
      const received = await Promise.all(ports.map(async () => read((await tunnel.datagram()).payload)));
      expect(received.map(({ payload }) => payload.readUInt16BE(2)).sort()).toEqual(ports);
      workers.add((await stage.proxy.admin.items('tunnels')).at(-1).worker);
    }
    expect(workers.size).toBe(2);
  });

  it('a client that reconnects gets its addresses back', async () => {
    const first = await open();
    await first.client.close();
    await waitFor('the lease to end', async () =>
      (await stage.proxy.admin.items('leases')).every((lease) => lease.address !== `${first.ipv4}/32`),
    );
    const second = await open();
    const prefixes = [`${first.ipv4}/32`, `${first.ipv6}/128`];
    const ids = await second.client.request(prefixes);
    expect(await second.client.assigned()).toEqual(
      prefixes.map((prefix, i) => ({ requestId: ids[i], prefix })),
    );
    const reply = await second.exchange(ip(first.ipv6, TARGET.ipv6, 58, echoRequest(TARGET.ipv6, 1)));
    expect(reply).toMatchObject({ from: TARGET.ipv6, to: first.ipv6 });
  });

  it('the draft method carries whole packets, as datagrams and in CAPSULE frames', async () => {
    const connection = await stage.connect();
    for (const family of FAMILIES) {
      const tunnel = await connection.tunnel({ ':method': 'CONNECT-IP', 'ip-version': family.at(-1) });
      const own = JSON.parse((await tunnel.response()).headers['ip-address']!);
      const ping = ip(own, TARGET[family], icmpProtocol(own), echoRequest(own, 2));
      await connection.sendDatagrams([bytes(varint(tunnel.id / 4), ping)]);
      expect(read(await connection.datagram(tunnel.id / 4))).toMatchObject({ from: TARGET[family], to: own });
      await tunnel.write(tlv(0xffcab5, varint(2), ping));
      const frame = await tunnel.events.take('a CAPSULE frame', ({ type }) => type === 0xffcab5);
      expect(frame.data).toMatch(/^02/);
      expect(read(hex(frame.data!.slice(2)))).toMatchObject({ from: TARGET[family], to: own });
    }
  });

  it('under the draft method a DATA frame is a connection error', async () => {
    const connection = await stage.connect();
    await (await connection.tunnel({ ':method': 'CONNECT-IP', 'ip-version': '4' })).send('data');
    expect((await connection.closed()).code).toBe(H3.FRAME_UNEXPECTED);
  });

  it('tunnel mode needs credentials even where anonymous clients may forward flows', async () => {
    const connection = await stage.connect();
    const status = async (fields: object) =>
      (await (await connection.request({ ...fields, 'proxy-authorization': undefined })).response()).status;
    expect(await status(ipRequest())).toBeOneOf([401, 407]);
    expect(await status({ ':method': 'CONNECT-IP', 'ip-version': '4' })).toBeOneOf([401, 407]);
    expect(await status({ ...ipRequest(TARGET.ipv4), 'ip-protocol': '17' })).toBe(200);
  });

  it('a malformed capsule aborts its own stream only', async () => {
    const connection = await stage.connect();
    const bystander = await connection.udp(stage.echo);
    for (const capsule of [
      tlv(ADDRESS_REQUEST),
      tlv(ADDRESS_ASSIGN, hex('00 07')),
      tlv(ROUTE_ADVERTISEMENT, hex('04 00000002 00000001 00')),
    ]) {
      const tunnel = await connection.tunnel(ipRequest());
      await tunnel.send(capsule);
      expect(await tunnel.ended()).toBeOneOf([H3.MESSAGE_ERROR, H3.DATAGRAM_ERROR]);
    }
    expect(await bystander.echo('still here')).toBe('still here');
  });
});

describe.runIf(runnable)('the examples of RFC 9484', () => {
  it('remote access: a full tunnel, then a split one', async () => {
    const { proxy, connect, echo, net } = await ipStage(testLab(), {
      pools: { clients: { cidrs: ['192.0.2.11/32'] } },
      spec: { templates: { ip: ['/vpn'] }, targets: [{ action: 'Allow', cidrs: ['0.0.0.0/0'] }] },
    });
    const connection = await connect();
    const full = await connection.tunnel({ ...ipRequest(), ':path': '/vpn' });
    expect((await full.response()).headers['capsule-protocol']).toBe('?1');
    await full.sendCapsule(ADDRESS_REQUEST, hex('01 04 00000000 20'));
    expect(await full.capsule()).toEqual({ type: ADDRESS_ASSIGN, value: hex('00 04 c000020b 20') });
    const routes = await full.capsule();
    // All of IPv4, less what a router never forwards and what the policy guards.
    expect(routes.type).toBe(ROUTE_ADVERTISEMENT);
    expect(routes.value.toString('hex')).toMatch(/^0401000000.*fffffffe00$/);
    expect(await full.capsule()).toEqual({ type: ADDRESS_ASSIGN, value: hex('01 04 c000020b 20') });
    await full.sendDatagram(ip('192.0.2.11', echo.address, 17, udp(5000, echo.port, 'hello')));
    expect(read((await full.datagram()).payload)).toMatchObject({ from: echo.address, to: '192.0.2.11' });

    proxy.rewrite({
      pools: { clients: { cidrs: ['203.0.113.42/32'] } },
      spec: { targets: [{ action: 'Allow', cidrs: ['203.0.113.0/24'] }, { action: 'Deny' }] },
    });
    await waitFor('the new pool', async () => (await net.proxy.sh('ip route')).includes('203.0.113.42'));
    const split = await waitFor('a lease from it', () =>
      connection.tunnel({ ...ipRequest(), ':path': '/vpn' }),
    );
    expect((await split.capsule()).value).toEqual(hex('00 04 cb00712a 20'));
    expect((await split.capsule()).value).toEqual(hex('04 cb007100 cb007129 00 04 cb00712b cb0071ff 00'));
  });

  it('flow forwarding: SCTP to one name, then UDP to both of its addresses', async () => {
    const [own, remote] = ['2001:db8:1234::a', '2001:db8:3456::b'];
    const lab = testLab();
    const { proxy, connect, net } = await ipStage(lab, {
      pools: { clients: { cidrs: [own, '192.0.2.3'], egress: 'Routed' } },
      spec: {
        templates: { ip: ['/proxy{?target,ipproto}'] },
        targets: [{ action: 'Allow', hosts: ['*.example.com'] }],
      },
    });
    await net.proxy.overlay(
      '/etc/hosts',
      `${remote} target.example.com both.example.com\n${TARGET.ipv4} both.example.com\n`,
    );
    await proxy.process.stop();
    await proxy.start();
    await net.target.sh(`ip address add ${remote}/128 dev lo`);
    await net.proxy.sh(`ip route add ${remote} via ${TARGET.ipv6}`);
    await Promise.all([routeToProxy(net.target, [own]), rawEcho(net.target, remote, 132)]);

    const connection = await connect();
    const flow = await connection.tunnel({
      ...ipRequest(),
      ':path': '/proxy?target=target.example.com&ipproto=132',
    });
    const route = (protocol: number) =>
      bytes(hex('06'), address(remote), address(remote), Buffer.of(protocol));
    expect(await flow.capsule()).toEqual({
      type: ADDRESS_ASSIGN,
      value: bytes(hex('00 06'), address(own), hex('80')),
    });
    expect(await flow.capsule()).toEqual({ type: ROUTE_ADVERTISEMENT, value: route(132) });
    await flow.sendDatagram(ip(own, remote, 132, 'an SCTP packet'));
    expect(String(read((await flow.datagram()).payload).payload)).toBe(`an SCTP packet from ${own}`);
    await flow.end();
    await waitFor('the lease to end', async () => (await proxy.admin.items('leases')).length === 0);

    const racing = await connection.tunnel({
      ...ipRequest(),
      ':path': '/proxy?target=both.example.com&ipproto=17',
    });
    expect((await racing.capsule()).value).toEqual(
      bytes(hex('00 04 c0000203 20 00 06'), address(own), hex('80')),
    );
    expect((await racing.capsule()).value).toEqual(bytes(hex('04 c6336402 c6336402 11'), route(17)));
  });
});
