import { describe, expect, it, onTestFinished } from 'vitest';
import { FAMILIES, hostPort, PROXY_EGRESS, TARGET, tcpTarget, udpTarget, waitFor } from '../../lab/vitest.js';
import { bytes, ipRequest, tlv, varint, type Overrides, type Stream } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import {
  ACK,
  connId,
  echoRequest,
  icmpProtocol,
  read,
  readIcmp,
  SYN,
  tcp,
  u16,
  udp,
} from '../../unit/wire/ip-packets.js';
import { shared } from '../stage.js';
import { ipStage, learntMtu, POOL, rawEcho, routeToProxy } from './ip-stage.js';

const runnable = canRun('flow forwarding', 'root', 'go');
const CAPSULE_FRAME = 0xffcab5;

const sourceOf = async (flow: Stream) => JSON.parse((await flow.response()).headers['ip-address']!);

async function exchange(flow: Stream, payload: Buffer, context = 0): Promise<Buffer> {
  await flow.sendDatagram(payload);
  const reply = await flow.datagram();
  expect(reply.context).toBe(context);
  return reply.payload;
}

describe.runIf(runnable)('flow forwarding', () => {
  const stage = shared((lab) => ipStage(lab, { spec: { workers: 2 } }));

  describe.each(
    FAMILIES.flatMap((family) =>
      ['RFC 9484', 'the draft method'].map((dialect) => [family, dialect] as const),
    ),
  )('on %s, by %s', (family, dialect) => {
    const target = TARGET[family];
    const v4 = family === 'ipv4';

    /** Under the draft method the client registers context 0, after which both dialects frame alike. */
    async function client() {
      const connection = await stage.connect();
      const request = (protocol: number, fields: Overrides = {}) =>
        connection.request({
          ...(dialect === 'RFC 9484'
            ? ipRequest(target)
            : { ':method': 'CONNECT-IP', ':authority': hostPort(target, 7) }),
          'ip-protocol': String(protocol),
          ...fields,
        });
      const open = async (protocol: number, fields?: Overrides) => {
        const flow = await request(protocol, fields);
        expect((await flow.response()).status).toBe(200);
        if (dialect === 'RFC 9484') return flow;
        await flow.write(tlv(CAPSULE_FRAME, varint(0), varint(0)));
        expect(
          (await flow.events.take('the registration of context 1', ({ type }) => type === CAPSULE_FRAME))
            .data,
        ).toBe('0001');
        return flow;
      };
      onTestFinished(async () => {
        await connection.close();
        await waitFor(
          'the leases to end',
          async () => (await stage.proxy.admin.items('leases')).length === 0,
        );
      });
      return { request, open };
    }
    const onPort = (port: number) => ({ 'conn-id': connId(u16(port)) });

    it('carries UDP, ICMP echo and a TCP handshake', async () => {
      const { open } = await client();
      const [echo, server] = await Promise.all([
        udpTarget(stage.net.target, target),
        tcpTarget(stage.net.target, target),
      ]);
      expect(String((await exchange(await open(17), udp(5000, echo.port, 'hello'))).subarray(8))).toBe(
        'hello',
      );
      expect((await echo.take())[0]).toMatchObject({ from: { address: PROXY_EGRESS[family] }, tos: 0 });

      const pong = await exchange(await open(icmpProtocol(target)), echoRequest(target, 7));
      expect([pong[0], pong.readUInt16BE(4), String(pong.subarray(8))]).toEqual([v4 ? 0 : 129, 7, 'ping']);

      const flow = await open(6, onPort(5000));
      const answer = await exchange(flow, tcp(5000, server.port, { seq: 100 }));
      expect([answer[13], answer.readUInt32BE(8)]).toEqual([SYN | ACK, 101]);
      await flow.sendDatagram(
        tcp(5000, server.port, { flags: ACK, seq: 101, ack: (answer.readUInt32BE(4) + 1) >>> 0 }),
      );
      await waitFor('the target to accept', () => server.connections.length === 1);
    });

    it('tells two flows apart by Conn-ID, and refuses a third that collides', async () => {
      const { open, request } = await client();
      const echo = await udpTarget(stage.net.target, target);
      const [a, b] = [await open(17, onPort(5001)), await open(17, onPort(5002))];
      expect(await sourceOf(b)).toBe(await sourceOf(a));
      const refusal = await (await request(17, onPort(5002))).response();
      expect(refusal.status).toBe(409);
      expect(refusal.headers['proxy-status']).toContain('Conn-ID');
      const replies = await Promise.all([
        exchange(a, udp(5001, echo.port, 'a')),
        exchange(b, udp(5002, echo.port, 'b')),
      ]);
      expect(replies.map((reply) => String(reply.subarray(8)))).toEqual(['a', 'b']);
      const mappings = await stage.proxy.admin.items('conn-ids');
      expect(mappings).toMatchObject(
        ['1389', '138a'].map((id) => ({ connId: id, target, protocol: 17, offset: 0, length: 2 })),
      );
      expect(await stage.proxy.metric('masque_conn_id_mapping_info')).toBe(2);
    });

    it('brings "port unreachable" and "too big" to the right client', async () => {
      const { open } = await client();
      const echo = await udpTarget(stage.net.target, target);
      const [a, b] = [await open(17, onPort(5003)), await open(17, onPort(5004))];
      const closed = readIcmp(await exchange(b, udp(5004, 9), 1));
      expect(closed).toMatchObject(v4 ? { type: 3, code: 3 } : { type: 1, code: 4 });
      expect(read(closed.quote)).toMatchObject({ from: await sourceOf(b), to: target });

      await stage.net.egress.a.setMtu(1280);
      onTestFinished(() => stage.net.egress.a.setMtu(1500));
      const tooBig = readIcmp(await exchange(a, udp(5003, echo.port, Buffer.alloc(1262)), 1));
      expect(tooBig).toMatchObject({ type: v4 ? 3 : 2, code: v4 ? 4 : 0, mtu: 1280 });
      // Each has had only its own error, so its next datagram is the echo.
      await Promise.all([exchange(a, udp(5003, echo.port)), exchange(b, udp(5004, echo.port))]);
    });
  });

  it('under the draft method needs no context, and takes payloads sent before the response', async () => {
    const connection = await stage.connect();
    const request = {
      ':method': 'CONNECT-IP',
      ':authority': hostPort(TARGET.ipv4, stage.echo.port),
      'ip-protocol': '17',
    };
    const flow = await connection.request(request, {
      data: tlv(CAPSULE_FRAME, varint(2), udp(5005, stage.echo.port, 'early')),
    });
    const { data } = await flow.events.take('the echo', ({ type }) => type === CAPSULE_FRAME);
    expect(String(Buffer.from(data!, 'hex').subarray(1 + 8))).toBe('early');
    await connection.sendDatagrams([bytes(varint(flow.id / 4), udp(5005, stage.echo.port, 'late'))]);
    expect(String((await connection.datagram(flow.id / 4)).subarray(8))).toBe('late');
  });

  it('works over HTTP/2', async () => {
    const flow = await (
      await stage.connectHttp2()
    ).tunnel({ ...ipRequest(TARGET.ipv4), 'ip-protocol': '17' });
    expect(await flow.echo(udp(5006, stage.echo.port, 'capsule'))).toMatch(/capsule$/);
  });

  it.each(FAMILIES)('carries every ECN codepoint on %s, and follows Priority', async (family) => {
    const echo = await udpTarget(stage.net.target, TARGET[family]);
    const fields = { 'ip-protocol': '17', 'ecn-dscp-context-id': '(0 0 2 4 6)', priority: 'u=5, du=1' };
    const flow = await (await stage.connect()).tunnel({ ...ipRequest(TARGET[family]), ...fields });
    for (const codepoint of [0, 1, 2, 3]) {
      await flow.sendDatagram(udp(5007, echo.port), 2 * codepoint);
      expect([(await flow.datagram()).context, (await echo.take())[0]!.tos]).toEqual([
        2 * codepoint,
        codepoint,
      ]);
    }
    expect(await stage.proxy.admin.items('priorities')).toContainEqual(
      expect.objectContaining({ urgency: 5, datagramUrgency: 1 }),
    );
  });

  it('names the cause of each refusal in Proxy-Status', async () => {
    const connection = await stage.connect();
    const draft = { ':method': 'CONNECT-IP', ':authority': '203.0.113.9:7' };
    for (const [fields, status, cause] of [
      [draft, 400, 'IP-Protocol'],
      [{ ':method': 'CONNECT-IP' }, 400, 'IP-Version'],
      [{ ...draft, 'ip-protocol': '17', 'ip-version': '6' }, 400, 'one IP version'],
      [{ ...ipRequest(PROXY_EGRESS.ipv4), 'ip-protocol': '17' }, 403, 'destination_ip_prohibited'],
      [{ ...ipRequest(), 'ip-address': '"0.0.0.0/24"' }, 503, 'exhausted'],
      [ipRequest('nowhere.test'), 502, 'dns_'],
    ] as const) {
      const response = await (await connection.request(fields)).response();
      expect([response.status, response.headers['proxy-status']]).toEqual([
        status,
        expect.stringContaining(cause),
      ]);
    }
  });
});

describe.runIf(runnable)('flow forwarding with Routed egress', () => {
  const stage = shared(async (lab) => {
    const made = await ipStage(lab, { pools: { clients: { cidrs: POOL, egress: 'Routed' } } });
    await routeToProxy(made.net.target, POOL);
    return made;
  });

  it.each(FAMILIES)("carries protocol 253 from the client's own address on %s", async (family) => {
    await rawEcho(stage.net.target, TARGET[family], 253);
    const flow = await (await stage.connect()).tunnel({ ...ipRequest(TARGET[family]), 'ip-protocol': '253' });
    expect(String(await exchange(flow, bytes('no ports')))).toBe(`no ports from ${await sourceOf(flow)}`);
  });

  it.each(FAMILIES)('tells the target what fits a datagram on %s', async (family) => {
    const sender = await udpTarget(stage.net.target, TARGET[family]);
    const flow = await (await stage.connect()).tunnel({ ...ipRequest(TARGET[family]), 'ip-protocol': '17' });
    const to = { address: await sourceOf(flow), port: 5000 };
    const header = family === 'ipv4' ? 20 : 40;
    await sender.send(to, [{ data: Buffer.alloc(1500 - header - 8) }]);
    const mtu = await learntMtu(stage.net.target, to.address);
    await sender.send(to, [{ data: Buffer.alloc(mtu - header - 8) }]);
    expect((await flow.datagram()).payload).toHaveLength(mtu - header);
  });
});
