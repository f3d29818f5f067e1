import { describe, expect, it } from 'vitest';
import {
  dnsServer,
  hostPort,
  startProxy,
  tcpTarget,
  testLab,
  UdpRelay,
  udpTarget,
  waitFor,
} from '../../lab/vitest.js';
import * as peers from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { echoDespiteLoss, loopbackStage, openReturnPath, shared } from '../stage.js';

const { bytes, datagramCapsule, udpRequest, varint } = peers;

describe.runIf(canRun('CONNECT-UDP', 'go', 'python3'))('CONNECT-UDP', () => {
  const stage = shared(async (lab) => {
    const dns = await dnsServer(lab.loopback, '127.0.0.1', {});
    return { dns, ...(await loopbackStage(lab, { spec: { dns: { servers: [dns.server] } } })) };
  });

  it.each(['quic-go', 'aioquic', 'h2'] as const)(
    'carries UDP and TCP for %s, to IPv4 and IPv6',
    async (name) => {
      const { loopback } = testLab();
      const connection = await (await peers.scriptedClient(loopback, name)).connect(stage.proxy);
      for (const address of ['127.0.0.1', '::1']) {
        const udp = await connection.udp(await udpTarget(loopback, address));
        expect(await udp.echo(`to ${address}`)).toBe(`to ${address}`);

        const tcp = await connection.tunnel(peers.tcpRequest(await tcpTarget(loopback, address)));
        await tcp.send('bytes');
        await tcp.end();
        expect(String(await tcp.read(5))).toBe('bytes');
        expect(await tcp.ended()).toBe('end');
      }
    },
  );

  it('carries a 20 MiB HTTP/3 download for masque-go', async () => {
    const { loopback } = testLab();
    const origin = await peers.http3Origin(loopback, '127.0.0.1');
    expect(await peers.masqueGoDownload(loopback, stage.proxy, origin)).toEqual(origin.expected);
  });

  it('announces Extended CONNECT and every codepoint of H3_DATAGRAM', async () => {
    const settings = await (await stage.connect()).settings();
    expect(settings).toMatchObject({ 0x08: 1, 0x33: 1, 0xffd277: 1, 0xffd276: 1, 0x276: 1 });
  });

  it.each([0x33, 0xffd277, 0xffd276, 0x276])('takes H3_DATAGRAM as setting %i', async (setting) => {
    const connection = await stage.connect({ settings: { [setting]: 1 } });
    expect(await (await connection.udp(stage.echo)).echo('hello')).toBe('hello');
  });

  it('carries an empty payload', async () => {
    expect(await (await stage.udp()).echo('')).toBe('');
  });

  it('passes on only what comes from the target itself', async () => {
    const { tunnel, back } = await openReturnPath(await stage.connect(), stage.echo);
    const stranger = await udpTarget(testLab().loopback, '127.0.0.1');
    await stranger.send(back, [{ data: bytes('from a stranger') }]);
    expect(await tunnel.echo('from the target')).toBe('from the target');
  });

  it('drops and counts a reply too large for a datagram, and the tunnel lives on', async () => {
    const { tunnel, back } = await openReturnPath(await stage.connect(), stage.echo);
    const drops = await stage.watch('masque_dropped_packets_total', { direction: 'to_client' });
    await stage.echo.send(back, [{ data: Buffer.alloc(2000) }, { data: Buffer.alloc(65_000) }]);
    expect(await drops.grown(2)).toBe(2);
    expect(await tunnel.echo('small')).toBe('small');
    expect(tunnel.events.items).toEqual([]);
  });

  it.each([1252, 1350])(
    'carries 1200 bytes in the first flight of a client with %i-byte packets',
    async (packetSize) => {
      const relay = await UdpRelay.start(testLab().loopback, stage.proxy, '127.0.0.1');
      // The path takes nothing larger, so probing cannot be what makes room.
      relay.passToClient = (packet) => packet.length <= packetSize;
      const connection = await stage.client.connect(
        { ...stage.proxy, ...relay.endpoint },
        { packetSize, noMtuDiscovery: true },
      );
      const payload = Buffer.alloc(1200, 7);
      await connection.sendDatagrams([bytes(varint(0), varint(0), payload)]);
      const tunnel = await connection.request(udpRequest(stage.echo));
      expect((await tunnel.datagram()).payload).toEqual(payload);
    },
  );

  it('keeps datagrams that come before their request', async () => {
    const connection = await stage.connect();
    const other = await connection.udp(stage.echo);
    await connection.sendDatagrams(['one', 'two'].map((text) => bytes(varint(1), varint(0), text)));
    await other.echo('so they have arrived');
    const tunnel = await connection.udp(stage.echo);
    expect(String((await tunnel.datagram()).payload)).toBe('one');
    expect(String((await tunnel.datagram()).payload)).toBe('two');
  });

  it.each(['datagram', 'capsule'])('keeps a %s that comes while the name is being resolved', async (via) => {
    let answer!: (value?: unknown) => void;
    const name = `${via}.slow.test`;
    stage.dns.records[name] = {
      addresses: ['127.0.0.1'],
      after: new Promise((resolve) => (answer = resolve)),
    };
    const connection = await stage.connect();
    const other = await connection.udp(stage.echo);
    const tunnel = await connection.request(udpRequest({ address: name, port: stage.echo.port }));
    await waitFor('the query', () => stage.dns.queries.some((query) => query.name === name));
    await (via === 'datagram' ? tunnel.sendDatagram('early') : tunnel.send(datagramCapsule('early')));
    await other.echo('so it has arrived');
    answer();
    expect((await tunnel.response()).headers['proxy-status']).toContain(
      hostPort('127.0.0.1', stage.echo.port),
    );
    expect(String((await (via === 'datagram' ? tunnel.datagram() : tunnel.datagramCapsule())).payload)).toBe(
      'early',
    );
  });

  it('opens a tunnel by name while a few other names never resolve', async () => {
    Object.assign(stage.dns.records, { '*.silent.test': 'silent', 'quick.test': ['127.0.0.1'] });
    const connection = await stage.connect();
    const request = (address: string) => connection.request(udpRequest({ address, port: stage.echo.port }));
    const stuck = await Promise.all(Array.from({ length: 8 }, (_, n) => request(`${n}.silent.test`)));
    expect(await (await request('quick.test')).echo('hello')).toBe('hello');
    expect(stuck.flatMap((stream) => stream.events.items)).toEqual([]);
  });

  it('serves a request that comes before SETTINGS, and uses datagrams once they come', async () => {
    const connection = await stage.connect({ settings: false });
    const tunnel = await connection.udp(stage.echo);
    await stage.echo.drain();
    await tunnel.sendDatagram('before');
    await stage.echo.take();
    await (await connection.request({ ':method': 'GET' })).response(); // time for a reply to come
    // RFC 9297 section 2.1.1: no QUIC datagram before the peer has said that it takes them.
    expect(connection.datagrams.items).toEqual([]);

    await connection.sendSettings();
    await echoDespiteLoss(tunnel, 'after');
  });

  it('loses nothing of a burst of 100 packets, either way, and keeps their order', async () => {
    const { tunnel } = await openReturnPath(await stage.connect(), stage.echo);
    const burst = Array.from({ length: 100 }, (_, n) => Buffer.alloc(1100, n));
    await tunnel.connection.sendDatagrams(burst.map((payload) => tunnel.datagramOf(payload)));
    const seen = await stage.echo.take(100);
    expect(seen.map(({ data }) => data[0])).toEqual(burst.map((payload) => payload[0]));
    for (const payload of burst) expect((await tunnel.datagram()).payload).toEqual(payload);

    const batches = [burst.slice(0, 50), burst.slice(50)].map((half) => ({
      data: bytes(...half),
      segment: 1100,
    }));
    await stage.echo.send(seen[0]!.from, batches);
    for (const payload of burst) expect((await tunnel.datagram()).payload).toEqual(payload);
  });

  it.each(['end', 'reset', 'stopSending', 'close'] as const)('frees a tunnel after %s', async (how) => {
    const lab = testLab();
    const target = await udpTarget(lab.loopback, '127.0.0.1');
    const { tunnel, back } = await openReturnPath(await stage.connect(), target);
    const listed = async () =>
      (await stage.proxy.admin.items('tunnels')).some((item) => item.target.endsWith(`:${target.port}`));
    expect(await listed()).toBe(true);
    await (how === 'close' ? tunnel.connection.close() : tunnel[how]());
    await waitFor('the tunnel to go', async () => !(await listed()));
    await waitFor('its port to be free', () => lab.loopback.udpSocket(back.address, back.port));
    if (how === 'end') expect(await tunnel.ended()).toBe('end');
  });

  it('counts packets and bytes each way', async () => {
    const proxy = await startProxy(testLab().loopback);
    const tunnel = await (await stage.client.connect(proxy)).udp(stage.echo);
    for (const text of ['a', 'bb', 'ccc']) await tunnel.echo(text);
    const metrics = await proxy.admin.metrics();
    for (const direction of ['to_target', 'to_client']) {
      expect(metrics.sum('masque_packets_total', { direction, kind: 'udp' })).toBe(3);
      expect(metrics.sum('masque_bytes_total', { direction, kind: 'udp' })).toBe(6);
    }
    expect(await proxy.admin.items('tunnels')).toMatchObject([
      { kind: 'udp', httpVersion: '3', identity: 'alice', packetsToTarget: 3, bytesToClient: 6 },
    ]);
  });
});
