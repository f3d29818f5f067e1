/** Each test sends what one real client is known to send, and holds the proxy to what that client needs. */
import { describe, expect, it } from 'vitest';
import { dnsServer, hostPort, TARGET, tcpTarget, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import * as peers from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage, shared } from '../stage.js';

const { bytes, datagramCapsule, draftUdpRequest, tcpRequest, tlv, udpRequest } = peers;

/** An ICMP echo request of 1280 bytes. */
function ping(source: string, destination: string): Buffer {
  const packet = Buffer.alloc(1280);
  packet.write('450005000000400040010000', 'hex');
  packet.set(`${source}.${destination}`.split('.').map(Number), 12);
  packet.write('0800f7fd00010001', 20, 'hex');
  let sum = 0;
  for (let at = 0; at < 20; at += 2) sum += packet.readUInt16BE(at);
  packet.writeUInt16BE(0xffff - (sum % 0xffff), 10);
  return packet;
}

describe.runIf(canRun('real clients', 'root', 'go', 'python3'))('a client that behaves as', () => {
  const stage = shared(async (lab) => {
    const stage = await networkStage(lab, {
      pools: { clients: { cidrs: ['10.77.0.0/24'] } },
      spec: {
        port: 443,
        auth: { tokens: { secretName: 'tokens' }, header: 'X-Relay-Token' },
        dns: { servers: ['127.0.0.1'] },
      },
    });
    await dnsServer(stage.net.proxy, '127.0.0.1', { 'target.test': [TARGET.ipv4] }, 53);
    return stage;
  });

  it('curl gets only DATAGRAM capsules, with minimal varints', async () => {
    const tunnel = await stage.udp();
    for (const length of [0, 1, 62, 63, 64, 1200]) {
      const capsule = datagramCapsule(Buffer.alloc(length, 1));
      await tunnel.send(capsule);
      expect(await tunnel.read(capsule.length)).toEqual(capsule);
    }
    await tunnel.end();
    await tunnel.ended();
    expect([...tunnel.events.items, ...tunnel.connection.datagrams.items]).toEqual([]);
  });

  it.each([TARGET.ipv4, TARGET.ipv6])('masque-go gets datagrams, and %s from next-hop', async (address) => {
    const target = await udpTarget(stage.net.target, address);
    const answer = await peers.masqueGoEcho(stage.net.client, stage.proxy, target, 'hello');
    expect(answer).toEqual({ reply: 'hello', remote: hostPort(address, target.port) });
  });

  it('masque-go learns the address behind a name', async () => {
    const { port } = stage.echo;
    const answer = await peers.masqueGoEcho(
      stage.net.client,
      stage.proxy,
      { address: 'target.test', port },
      'hello',
    );
    expect(answer.remote).toBe(hostPort(TARGET.ipv4, port));
  });

  it('connect-ip-go gets an address and routes unasked, and its first packet may have 1280 bytes', async () => {
    const client = await peers.connectIpClient(stage.net.client, stage.proxy);
    const [{ prefix }] = await client.assigned();
    expect(await client.routes()).toContainEqual({ start: TARGET.ipv4, end: TARGET.ipv4, protocol: 0 });
    await client.send(ping(prefix.split('/')[0]!, TARGET.ipv4));
    const reply = await client.receive();
    expect({ length: reply.length, icmpType: reply[20] }).toEqual({ length: 1280, icmpType: 0 });
  });

  it('usque gets no capsule that it does not know, for a path with bare asterisks', async () => {
    const tunnel = await (
      await stage.connect()
    ).tunnel({ ...peers.ipRequest(), ':path': '/.well-known/masque/ip/*/*/' });
    expect([(await tunnel.capsule()).type, (await tunnel.capsule()).type]).toEqual([0x01, 0x03]);
    await tunnel.end();
    await tunnel.ended();
    expect(tunnel.events.items).toEqual([]);
  });

  it('Chromium gets exactly 200, has 1350-byte packets, and closes by a reset', async () => {
    const target = await udpTarget(stage.net.target, TARGET.ipv4);
    const connection = await stage.connect({
      packetSize: 1350,
      noMtuDiscovery: true,
      serverName: 'proxy.test',
    });
    const tunnel = await connection.request(udpRequest(target));
    expect(await tunnel.response()).toMatchObject({ status: 200, headers: { 'capsule-protocol': '?1' } });
    expect(await tunnel.echo('x'.repeat(1250))).toHaveLength(1250);
    await tunnel.reset();
    await tunnel.stopSending();
    await waitFor('the tunnel to go', async () =>
      (await stage.proxy.admin.items('tunnels')).every((item) => !item.target.endsWith(`:${target.port}`)),
    );
    expect(await (await connection.udp(target)).echo('next')).toBe('next');
  });

  it('Firefox starts from an MTU of 1280 and leaves the port out of :authority', async () => {
    const restore = await stage.net.access.drop('meta l4proto udp meta length gt 1280');
    testLab().defer(restore);
    const overIpv6 = { ...stage.proxy, address: stage.net.access.a.ipv6 };
    const connection = await stage.client.connect(overIpv6, { packetSize: 1232, noMtuDiscovery: true });
    const tunnel = await connection.udp(stage.echo, { ':authority': 'proxy.test' });
    expect(await tunnel.echo('x'.repeat(1150))).toHaveLength(1150);
  });

  it.each(['3', '2'])(
    'Apple sends names, TCP and a header of its own, and abandons tunnels, on HTTP/%s',
    async (version) => {
      const connection = await (version === '3' ? stage.connect() : stage.connectHttp2());
      const credentials = { 'proxy-authorization': undefined, 'x-relay-token': stage.proxy.token };
      const named = ({ port }: { port: number }) => ({ address: 'target.test', port });
      const web = await tcpTarget(stage.net.target, TARGET.ipv4);
      for (let n = 0; n < 20; n++) {
        const abandoned = await connection.request({
          ...(n % 2 ? udpRequest(named(stage.echo)) : tcpRequest(named(web))),
          ...credentials,
        });
        if (n % 4 < 2) await abandoned.reset();
      }
      const tcp = await connection.tunnel({ ...tcpRequest(named(web)), ...credentials });
      await tcp.send('tcp');
      expect(String(await tcp.read(3))).toBe('tcp');
      expect(await (await connection.udp(named(stage.echo), credentials)).echo('udp')).toBe('udp');

      await connection.close();
      await waitFor('the targets to be let go', () =>
        web.connections.every((socket) => socket.readableEnded || socket.destroyed),
      );
    },
  );

  describe.each(['3', '2'])('others do on HTTP/%s', (version) => {
    const on = shared(async () => ({
      connection: await (version === '3' ? stage.connect() : stage.connectHttp2()),
    }));

    it('may leave out Capsule-Protocol and SNI', async () => {
      const tunnel = await on.connection.udp(stage.echo, { 'capsule-protocol': undefined });
      expect(await tunnel.echo('hello', 'capsule')).toBe('hello');
    });

    it('may leave the colons of an IPv6 address unescaped', async () => {
      const target = await udpTarget(stage.net.target, TARGET.ipv6);
      const tunnel = await on.connection.udp(target, {
        ':path': `/.well-known/masque/udp/${target.address}/${target.port}/`,
      });
      expect(await tunnel.echo('hello')).toBe('hello');
    });

    it('may send both host and :authority', async () => {
      const tunnel = await on.connection.udp(stage.echo, { host: stage.proxy.authority });
      expect(await tunnel.echo('hello')).toBe('hello');
    });

    it.each(['masque', 'https'])('may use the draft method with the scheme %s', async (scheme) => {
      const tunnel = await on.connection.tunnel({ ...draftUdpRequest(stage.echo), ':scheme': scheme });
      await tunnel.send(tlv(0, 'hello'));
      expect(await tunnel.capsule()).toEqual({ type: 0, value: bytes('hello') });
    });
  });
});
