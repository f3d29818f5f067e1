import { describe, expect, it } from 'vitest';
import {
  FAMILIES,
  CLIENT,
  PROXY_EGRESS,
  TARGET,
  tcpTarget,
  testLab,
  udpTarget,
  waitFor,
  type Host,
} from '../../lab/vitest.js';
import { bytes, ipRequest, type Overrides, type Stream } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { connId, internetChecksum, ip, tcp, u16, udp } from '../../unit/wire/ip-packets.js';
import { shared } from '../stage.js';
import { expectPing, ipStage, openTunnel, rawEcho } from './ip-stage.js';

const runnable = canRun('masquerading', 'root', 'go');
const BOB = 'the-token-of-another-identity';
const asBob = { 'proxy-authorization': `Bearer ${BOB}` };
const options = { tokens: { bob: BOB }, spec: { targets: [{ action: 'Allow' as const }] } };
const NODE_PORT = 30_080;
const IP_IN_IP = 4;
const EXPERIMENTAL = 253;

/** Prints the first two bytes of each payload of a protocol: its source port, if it has ports. */
const PORT_PRINTER = `
import socket, sys
raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, int(sys.argv[1]))
print('ready', flush=True)
while True:
    print(int.from_bytes(raw.recv(2000)[20:22], 'big'), flush=True)
`;

async function sourcePorts(host: Host, protocol: number): Promise<() => number[]> {
  const printer = host.spawn('python3', ['-IS', '-c', PORT_PRINTER, String(protocol)]);
  await printer.waitForOutput(/ready/);
  return () => printer.stdout.split('\n').slice(1, -1).map(Number);
}

describe.runIf(runnable)('the source ports of masquerading', () => {
  const stage = shared((lab) => ipStage(lab, options));
  const wanted = () => [stage.proxy.port, stage.proxy.adminPort, 53, NODE_PORT, 51_820];

  it("leave the proxy's port to a client whose host was written to from that port", async () => {
    const { net, proxy, echo } = stage;
    const bystander = await (await stage.connect()).udp(echo, asBob);
    const victim = await udpTarget(net.client, CLIENT.ipv4, { echo: false });
    const tunnel = await openTunnel(net.client, proxy);
    await tunnel.client.send(ip(tunnel.ipv4, CLIENT.ipv4, 17, udp(proxy.port, victim.port)));
    await victim.take();
    // A QUIC packet of an unknown version, which only the proxy's listener answers.
    const hello = Buffer.concat([Buffer.from('c01a2a3a4a08010203040506070800', 'hex'), Buffer.alloc(1200)]);
    await victim.send({ address: proxy.address, port: proxy.port }, [{ data: hello }]);
    const [answer] = await victim.take();
    expect([answer!.from.port, answer!.data.readUInt32BE(1)]).toEqual([proxy.port, 0]);
    expect(await bystander.echo('still here')).toBe('still here');
  });

  it.each(FAMILIES)('lie above those of services, for UDP and TCP in both modes, on %s', async (family) => {
    const target = TARGET[family];
    const [echo, server] = await Promise.all([
      udpTarget(stage.net.target, target),
      tcpTarget(stage.net.target, target),
    ]);
    const tunnel = await openTunnel(stage.net.client, stage.proxy);
    const connection = await stage.connect();
    const udpFlow = await connection.tunnel({ ...ipRequest(target), 'ip-protocol': '17' });
    const tcpFlow = await connection.tunnel({ ...ipRequest(target), 'ip-protocol': '6' });
    for (const port of wanted()) {
      const reply = await tunnel.exchange(ip(tunnel[family], target, 17, udp(port, echo.port)));
      await udpFlow.sendDatagram(udp(port, echo.port));
      await tcpFlow.sendDatagram(tcp(port, server.port));
      const replies = [reply.payload, (await udpFlow.datagram()).payload, (await tcpFlow.datagram()).payload];
      expect(replies.map((payload) => payload.readUInt16BE(2))).toEqual([port, port, port]);
    }
    const halfOpen = await stage.net.target.sh(`ss -Htn state syn-recv sport = :${server.port}`);
    const seen = [
      ...(await echo.drain()).map(({ from }) => from.port),
      ...[...halfOpen.matchAll(/:(\d+)\s*$/gm)].map(([, port]) => Number(port)),
    ];
    expect(seen).toHaveLength(3 * wanted().length);
    expect(Math.min(...seen)).toBeGreaterThanOrEqual(61_000);
  });

  it('do so for UDP-Lite too, whether or not the kernel translates it', async () => {
    // A kernel that tracks UDP-Lite checks its sum with UDP's protocol number, and so finds every packet invalid.
    await stage.net.proxy.sysctl({ 'net.netfilter.nf_conntrack_checksum': 0 });
    const seen = await sourcePorts(stage.net.target, 136);
    const tunnel = await openTunnel(stage.net.client, stage.proxy);
    const send = (port: number) =>
      tunnel.client.send(withLiteChecksum(ip(tunnel.ipv4, TARGET.ipv4, 136, udp(port, 9))));
    await send(NODE_PORT);
    await send(62_000);
    await waitFor('the second packet', () => seen().includes(62_000));
    expect(Math.min(...seen())).toBeGreaterThanOrEqual(61_000);
  });
});

function withLiteChecksum(packet: Buffer): Buffer {
  packet.writeUInt16BE(0, 26);
  packet.writeUInt16BE(
    internetChecksum(Buffer.concat([packet.subarray(12), u16(136, packet.length - 20)])),
    26,
  );
  return packet;
}

describe.runIf(runnable)('masquerading on a node with high ports in use', () => {
  it('keeps off those that are listened on or reserved, also for a flow that had one', async () => {
    const { net, proxy, echo } = await ipStage(testLab(), options);
    const tunnel = await openTunnel(net.client, proxy);
    const send = (port: number) => tunnel.client.send(ip(tunnel.ipv4, TARGET.ipv4, 17, udp(port, echo.port)));
    await send(61_500);
    await tunnel.client.receive();
    expect((await echo.take())[0]!.from.port).toBe(61_500);

    await udpTarget(net.proxy, '0.0.0.0', { port: 61_500 });
    await tcpTarget(net.proxy, '::', { port: 62_000 });
    await net.proxy.sysctl({ 'net.ipv4.ip_local_reserved_ports': '65000-65535' });
    // Any change makes the proxy look at the node again, as it otherwise does each minute.
    proxy.rewrite({ spec: { targets: [{ action: 'Allow' }, { action: 'Deny' }] } });
    await waitFor('the new range', async () =>
      (await net.proxy.sh('nft list ruleset')).includes(':62001-64999'),
    );
    await echo.send({ address: PROXY_EGRESS.ipv4, port: 61_500 }, [{ data: bytes('for the listener') }]);
    await expectPing(tunnel);
    await send(62_000);
    const { port } = (await echo.take())[0]!.from;
    expect([port > 62_000, port < 65_000]).toEqual([true, true]);
  });
});

describe.runIf(runnable)('masquerading toward another node of the cluster', () => {
  it('leaves IP in IP to the pod network', async () => {
    const lab = testLab();
    const blocks = [
      { id: 'a', pool: 'clients', cidr: '10.77.0.0/26', egress: 'Masquerade', draining: false },
    ];
    const assignment = {
      revision: 1,
      blocks,
      clientCidrs: ['10.77.0.0/24'],
      clusterCidrs: [`${TARGET.ipv4}/32`],
    };
    const args = ['--assignment', lab.file('assignment.json', JSON.stringify(assignment))];
    const { net, proxy, connect } = await ipStage(lab, { args });
    const tunnel = await openTunnel(net.client, proxy);
    await sourcePorts(net.target, IP_IN_IP); // Without a listener, the other node would answer with an ICMP error.
    await tunnel.client.send(ip(tunnel.ipv4, TARGET.ipv4, IP_IN_IP, Buffer.alloc(20)));
    await expectPing(tunnel);
    const flow = await (
      await connect()
    ).request({ ...ipRequest(TARGET.ipv4), 'ip-protocol': String(IP_IN_IP) });

    const listener = await sourcePorts(net.proxy, IP_IN_IP);
    const send = `socket.socket(socket.AF_INET, socket.SOCK_RAW, ${IP_IN_IP}).sendto(bytes(20), ('${PROXY_EGRESS.ipv4}', 0))`;
    await net.target.run('python3', ['-IS', '-c', `import socket; ${send}`]);
    await waitFor("the other node's packet to reach this one", () => listener().length > 0);
    expect((await flow.response()).status).toBe(403);
  });
});

describe.runIf(runnable)('masqueraded flows', () => {
  const stage = shared((lab) => ipStage(lab, options));
  const sourceOf = async (flow: Stream) => JSON.parse((await flow.response()).headers['ip-address']!);
  const request = async (target: string, protocol: number, fields?: Overrides) =>
    (await stage.connect()).request({ ...ipRequest(target), 'ip-protocol': String(protocol), ...fields });
  const statusOf = async (flow: Promise<Stream>) => (await (await flow).response()).status;

  it.each(FAMILIES)(
    'are told the address that the target sees, and may ask for it, on %s',
    async (family) => {
      const outside = PROXY_EGRESS[family];
      expect(await sourceOf(await request(TARGET[family], 17))).toBe(outside);
      expect(await sourceOf(await request(TARGET[family], 17, { 'ip-address': `"${outside}"` }))).toBe(
        outside,
      );
    },
  );

  it("are told the address on the gateway's network, whatever source the route prefers", async () => {
    await stage.net.target.sh('ip address add 203.0.113.9/32 dev lo');
    await stage.net.proxy.sh(`
      ip address add 203.0.113.1/32 dev lo
      ip route add 203.0.113.9 via ${TARGET.ipv4} src 203.0.113.1`);
    await rawEcho(stage.net.target, '203.0.113.9', EXPERIMENTAL);
    const flow = await request('203.0.113.9', EXPERIMENTAL);
    const source = await sourceOf(flow);
    expect(await flow.echo('hello')).toBe(`hello from ${source}`);
  });

  it('are refused where the node has no route', async () => {
    const { status, headers } = await (await request('203.0.113.200', 17)).response();
    expect([status, headers['proxy-status']]).toEqual([
      502,
      expect.stringContaining('destination_ip_unroutable'),
    ]);
  });

  it.each(FAMILIES)('without ports reach a target one at a time, on %s', async (family) => {
    const [target, answer] = [TARGET[family], `hello from ${PROXY_EGRESS[family]}`];
    await rawEcho(stage.net.target, target, EXPERIMENTAL);
    const connection = await stage.connect();
    const first = await connection.tunnel({ ...ipRequest(target), 'ip-protocol': String(EXPERIMENTAL) });
    expect(await statusOf(request(target, EXPERIMENTAL, asBob))).toBe(409);
    expect(await first.echo('hello')).toBe(answer);
    expect(await statusOf(request(target, EXPERIMENTAL))).toBe(409);
    expect(await first.echo('hello')).toBe(answer);

    // The kernel would keep the first one's entry for ten minutes more.
    await connection.close();
    const second = await waitFor('the tuple to be free', async () => {
      const flow = await request(target, EXPERIMENTAL, asBob);
      return (await flow.response()).status === 200 && flow;
    });
    expect(await second.echo('hello')).toBe(answer);
  });

  it('without ports share a target by Conn-ID, from one source', async () => {
    await rawEcho(stage.net.target, TARGET.ipv4, 254);
    const connection = await stage.connect();
    for (const id of ['aa', 'bb']) {
      const flow = await connection.tunnel({
        ...ipRequest(TARGET.ipv4),
        'ip-protocol': '254',
        'conn-id': connId(bytes(id)),
      });
      expect(await flow.echo(id)).toBe(`${id} from ${PROXY_EGRESS.ipv4}`);
    }
  });

  it.each([
    ['GRE', 47],
    ['ESP', 50],
  ])("do not take %s from another identity's tunnel", async (_, protocol) => {
    await rawEcho(stage.net.target, TARGET.ipv4, protocol);
    const tunnel = await openTunnel(stage.net.client, stage.proxy);
    const packet = ip(tunnel.ipv4, TARGET.ipv4, protocol, Buffer.alloc(16));
    await tunnel.exchange(packet);
    expect(await statusOf(request(TARGET.ipv4, protocol, asBob))).toBe(409);
    expect((await tunnel.exchange(packet)).from).toBe(TARGET.ipv4);
  });
});
