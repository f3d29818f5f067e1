/** The forms of a CONNECT-IP request on each HTTP version, and what surrounds its packets. */
import { text } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import { TARGET, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { bytes, datagramCapsule, FRAME, H3, ipRequest, settingsFrame, tlv } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { ip, read, udp } from '../../unit/wire/ip-packets.js';
import { masqueIp, proxyFlags } from '../client/masque-client.js';
import { shared } from '../stage.js';
import { dialTls } from '../tcp/node-clients.js';
import { ipStage } from './ip-stage.js';

const runnable = canRun('CONNECT-IP requests', 'root', 'go', 'python3');
const DRAFT = { ':method': 'CONNECT-IP', 'ip-version': '4' };
const DRAFT_DATAGRAM = 0x02;

describe.runIf(runnable)('a CONNECT-IP request', () => {
  const stage = shared(ipStage);
  const toEcho = (from: string) => ip(from, TARGET.ipv4, 17, udp(5000, stage.echo.port, 'hello'));

  describe('on HTTP/1.1', () => {
    const EXAMPLE = [
      'GET https://example.org/.well-known/masque/ip/*/*/ HTTP/1.1',
      'Host: example.org',
      'Connection: Upgrade',
      'Upgrade: connect-ip',
      'Capsule-Protocol: ?1',
    ];
    async function send(lines: string[]) {
      const { proxy, net } = stage;
      const socket = await dialTls(proxy, { socket: await net.client.connect(proxy.address, proxy.port) });
      socket.write([...lines, `Authorization: Bearer ${proxy.token}`, '', ''].join('\r\n'));
      return socket;
    }

    it("gets the response of RFC 9484's example, and carries packets", async () => {
      const socket = await send(EXAMPLE);
      let received = Buffer.alloc(0);
      socket.on('data', (chunk) => (received = bytes(received, chunk)));
      const content = () => received.indexOf('\r\n\r\n') + 4;
      await waitFor('an address', () => content() > 4 && received.length >= content() + 8);
      const [status, ...fields] = received.toString('latin1', 0, content()).split('\r\n');
      expect(status).toBe('HTTP/1.1 101 Switching Protocols');
      expect(fields.filter((field) => /^(con|upgrade|capsule|transfer)/.test(field)).sort()).toEqual([
        'capsule-protocol: ?1',
        'connection: Upgrade',
        'upgrade: connect-ip',
      ]);
      // Past the type and length of ADDRESS_ASSIGN, the Request ID and the version.
      const own = received.subarray(content() + 4, content() + 8).join('.');
      socket.write(datagramCapsule(toEcho(own)));
      await waitFor('the echo', () => received.includes('hello'));
    });

    it.each([
      ['POST', [EXAMPLE[0]!.replace('GET', 'POST'), ...EXAMPLE.slice(1)]],
      ['two Hosts', [...EXAMPLE, 'Host: other.test']],
      ...['Host', 'Connection', 'Upgrade'].map((name): [string, string[]] => [
        `no ${name}`,
        EXAMPLE.filter((line) => !line.startsWith(name)),
      ]),
    ])('gets 400 for an Upgrade with %s', async (_, lines) => {
      expect(await text(await send(lines))).toMatch(/^HTTP\/1.1 400 /);
    });
  });

  describe.each(['3', '2'])('on HTTP/%s', (version) => {
    const on = shared(async () => ({
      connection: await (version === '3' ? stage.connect() : stage.connectHttp2()),
    }));

    it("gets the response of RFC 9484's example to an Extended CONNECT", async () => {
      const example = { ...ipRequest(), ':path': '/.well-known/masque/ip/*/*/', ':authority': 'example.org' };
      const { headers } = await (await on.connection.tunnel(example)).response();
      expect(headers).toMatchObject({ ':status': '200', 'capsule-protocol': '?1' });
      expect(Object.keys(headers).filter((name) => /^(content|transfer)-/.test(name))).toEqual([]);
    });

    it.each([
      { ':method': 'GET' },
      { ':authority': undefined },
      { ':scheme': '' },
      { ':path': '' },
      { ':path': '/.well-known/masque/ip//*/' },
      { ':path': '/.well-known/masque/ip/*//' },
      ipRequest('198.51.100.2/24'),
      ipRequest('*', 256),
    ])('gets 400 for an Extended CONNECT with %o', async (fields) => {
      const request = await on.connection.request({ ...ipRequest(), ...fields });
      expect((await request.response()).status).toBe(400);
    });

    it.each(['2001%3Adb8%3A2%3A%3A%2F126', '2001:db8:2::2'])('is scoped to the target %s', async (target) => {
      const path = `/.well-known/masque/ip/${target}/17/`;
      const tunnel = await on.connection.tunnel({ ...ipRequest(), ':path': path });
      await tunnel.capsule();
      const address = '20010db8000200000000000000000002';
      expect((await tunnel.capsule()).value.toString('hex')).toBe(`06${address}${address}11`);
    });
  });

  describe('with the draft method', () => {
    it.each([{}, { ':scheme': 'https', ':path': '/' }])('is served on HTTP/2, with %j', async (fields) => {
      const tunnel = await (await stage.connectHttp2()).tunnel({ ...DRAFT, ...fields });
      const own = JSON.parse((await tunnel.response()).headers['ip-address']!);
      await tunnel.sendCapsule(DRAFT_DATAGRAM, toEcho(own));
      const { type, value } = await tunnel.capsule();
      expect([type, read(value).to]).toEqual([DRAFT_DATAGRAM, own]);
    });

    it.each([
      ['HEADERS', tlv(FRAME.HEADERS, '\0\0')],
      ['SETTINGS', settingsFrame({})],
    ])('makes a %s frame in the tunnel a connection error', async (_, frame) => {
      const connection = await stage.connect();
      await (await connection.tunnel(DRAFT)).write(frame);
      expect((await connection.closed()).code).toBe(H3.FRAME_UNEXPECTED);
    });
  });
});

describe.runIf(runnable)('a CONNECT-IP tunnel', () => {
  it('that is idle loses its stream together with its addresses', async () => {
    const { proxy, connect } = await ipStage(testLab(), { spec: { limits: { idleTimeout: '3s' } } });
    const tunnel = await (await connect()).tunnel(ipRequest());
    expect(await tunnel.ended()).toBe('end');
    await waitFor('the leases to end', async () => (await proxy.admin.items('leases')).length === 0);
  });

  it('copies no DSCP to the outer packets, at the proxy or at our client', async () => {
    const EF = 46;
    const { proxy, net, echo } = await ipStage(testLab(), { spec: { ecn: { allowedDscp: [EF] } } });
    // So the echo comes only if no outer packet has the mark.
    await net.access.drop('ip dscp != 0');
    const { addresses } = await masqueIp(net.client, [...proxyFlags(proxy), '--http', '3']);
    const sender = await udpTarget(net.client, addresses[0]!.split('/')[0]!, { echo: false });
    const marked = { data: bytes('marked'), tos: EF << 2 };
    await sender.send({ address: echo.address, port: echo.port }, [marked]);
    expect(await sender.take()).toMatchObject([marked]);
  });
});
