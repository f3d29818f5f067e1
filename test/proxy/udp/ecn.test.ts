import { parseItem, parseList } from 'structured-headers';
import { describe, expect, it } from 'vitest';
import { FAMILIES, startProxy, TARGET, testLab, udpTarget, type UdpTarget } from '../../lab/vitest.js';
import {
  bytes,
  draftUdpRequest,
  splitVarint,
  tlv,
  udpRequest,
  varint,
  type Overrides,
  type Stream,
} from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage, openReturnPath, shared } from '../stage.js';

/** As the two bits of the IP header (RFC 3168 section 5). */
const [NOT_ECT, ECT1, ECT0, CE] = [0, 1, 2, 3];
const CODEPOINTS = [NOT_ECT, ECT1, ECT0, CE];
const EF = 46;

/** One way to say a packet's codepoint to the proxy. Each table is indexed by the codepoint. */
interface Form {
  name: string;
  request(target: UdpTarget): Overrides;
  datagram(tunnel: Stream, codepoint: number, payload: Buffer): Buffer;
  onStream(codepoint: number, payload: Buffer): Buffer;
}

function contextForm(name: string, fields: Overrides, prefix: (codepoint: number) => Buffer): Form {
  return {
    name,
    request: (target) => ({ ...udpRequest(target), ...fields }),
    datagram: (tunnel, codepoint, payload) => bytes(varint(tunnel.id / 4), prefix(codepoint), payload),
    onStream: (codepoint, payload) => tlv(0, prefix(codepoint), payload),
  };
}

const DRAFT_00: Form = {
  name: 'draft -00',
  request: (target) => ({
    ...draftUdpRequest(target),
    ecn: '?1',
    'datagram-flow-id': '100; ect0=102; ect1=104; ce=106',
  }),
  datagram: (_, codepoint, payload) => bytes(varint([100, 104, 102, 106][codepoint]!), payload),
  onStream: (codepoint, payload) => tlv([0x00, 0x32, 0x31, 0x33][codepoint]!, payload),
};
const DRAFT_02 = contextForm('draft -02', { ecn: '42' }, (codepoint) => Buffer.of(42, codepoint));
const WORKING_GROUP = contextForm(
  'the working-group draft',
  { 'ecn-dscp-context-id': '(0 0 2 4 6)' },
  (codepoint) => varint(2 * codepoint),
);
const FORMS = [DRAFT_00, DRAFT_02, WORKING_GROUP];

/** Packets of one size, so that GSO and GRO would join them, in runs and alternations of every codepoint. */
const MIXED = [...'0123321000111222333012302'].map((digit, n) => ({
  tos: Number(digit),
  data: Buffer.alloc(500, n),
}));

describe.runIf(canRun('ECN', 'root', 'go', 'python3'))('ECN', () => {
  const stage = shared(async (lab) => {
    const stage = await networkStage(lab, { spec: { ecn: { allowedDscp: [EF] } } });
    const sink = (address: string) => udpTarget(stage.net.target, address, { echo: false });
    return {
      ...stage,
      http2: await stage.connectHttp2(),
      sinks: { ipv4: await sink(TARGET.ipv4), ipv6: await sink(TARGET.ipv6) },
    };
  });
  const open = async (fields: Overrides) => (await stage.connect()).tunnel(fields);
  const headersFor = async (fields: Overrides) => (await (await open(fields)).response()).headers;

  const cases = FORMS.flatMap((form) =>
    FAMILIES.flatMap((family) =>
      ['datagrams', 'an HTTP/3 stream', 'an HTTP/2 stream'].map(
        (carrier) => [form.name, family, carrier, form] as const,
      ),
    ),
  );

  it.each(cases)(
    'carries all four codepoints both ways, mixed in one batch: %s, %s, %s',
    async (_, family, carrier, form) => {
      const target = stage.sinks[family];
      const connection = carrier.includes('HTTP/2') ? stage.http2 : await stage.connect();
      const tunnel = await connection.tunnel(form.request(target));
      const encode = ({ tos, data }: { tos: number; data: Buffer }) =>
        carrier === 'datagrams' ? form.datagram(tunnel, tos, data) : form.onStream(tos, data);

      await (carrier === 'datagrams'
        ? connection.sendDatagrams(MIXED.map(encode))
        : tunnel.send(bytes(...MIXED.map(encode))));
      const seen = await target.take(MIXED.length);
      expect(seen.map(({ tos, data }) => ({ tos, data }))).toEqual(MIXED);

      const batches = CODEPOINTS.map((tos) => ({
        tos,
        data: Buffer.alloc(3 * 500, 100 + tos),
        segment: 500,
      }));
      const split = batches.flatMap(({ tos, data }) => Array(3).fill({ tos, data: data.subarray(0, 500) }));
      // Stopped, the proxy finds them all waiting and reads them in one batch.
      await stage.proxy.process.whilePaused(() => target.send(seen[0]!.from, [...MIXED, ...batches]));
      for (const expected of [...MIXED, ...split].map(encode)) {
        const received = await (carrier === 'datagrams'
          ? connection.datagrams.take('a reply')
          : tunnel.read(expected.length));
        expect(received.toString('hex')).toBe(expected.toString('hex'));
      }
    },
  );

  it('keeps codepoints apart in what it sends to the target in one batch', async () => {
    const tunnel = await open(WORKING_GROUP.request(stage.sinks.ipv4));
    const small = MIXED.map(({ tos, data }) => ({ tos, data: data.subarray(0, 20) })); // all in one QUIC packet
    await tunnel.send(bytes(...small.map(({ tos, data }) => WORKING_GROUP.onStream(tos, data))));
    expect(await stage.sinks.ipv4.take(small.length)).toMatchObject(small);
  });

  it.each([TARGET.ipv4, TARGET.ipv6])(
    'sends Not-ECT and ignores marks without negotiation, at %s',
    async (address) => {
      const target = await udpTarget(stage.net.target, address);
      const { tunnel, back } = await openReturnPath(await stage.connect(), target);
      expect(Object.keys((await tunnel.response()).headers).filter((name) => name.startsWith('ecn'))).toEqual(
        [],
      );
      await target.send(
        back,
        CODEPOINTS.map((tos) => ({ tos, data: bytes('marked') })),
      );
      for (let n = 0; n < 4; n++)
        expect(await tunnel.datagram()).toEqual({ context: 0, payload: bytes('marked') });
      await tunnel.echo('plain');
      expect(await target.take()).toMatchObject([{ tos: NOT_ECT }]);
    },
  );

  it('counts packets by codepoint and direction', async () => {
    const counts = async () =>
      (await stage.proxy.admin.metrics()).series('masque_ecn_packets_total', { codepoint: 'ce' });
    const before = await counts();
    const tunnel = await open(WORKING_GROUP.request(stage.echo));
    await tunnel.sendDatagram('marked', 2 * CE);
    await tunnel.datagram();
    expect(before.map(({ labels }) => labels.direction).sort()).toEqual(['to_client', 'to_target']);
    expect(await counts()).toEqual(before.map((sample) => ({ ...sample, value: sample.value + 1 })));
  });

  it('is not offered when spec.ecn.enabled is false', async () => {
    const proxy = await startProxy(stage.net.proxy, { spec: { ecn: { enabled: false } } });
    testLab().defer(() => proxy.process.stop('SIGKILL'));
    for (const form of FORMS) {
      const tunnel = await (await stage.client.connect(proxy)).tunnel(form.request(stage.echo));
      expect(JSON.stringify((await tunnel.response()).headers)).not.toMatch(/"ecn|ect0/);
    }
  });

  describe('draft -00', () => {
    it('echoes the header and the flow IDs of its example', async () => {
      const headers = await headersFor(DRAFT_00.request(stage.echo));
      expect(headers.ecn).toBe('?1');
      expect(parseItem(headers['datagram-flow-id']!)).toEqual(parseItem('100; ect0=102; ect1=104; ce=106'));
    });

    it.each(['?0', '1', 'yes', '?1, ?1', undefined])('is not negotiated by ECN: %s', async (ecn) => {
      const tunnel = await open({ ...DRAFT_00.request(stage.sinks.ipv4), ecn });
      const { headers } = await tunnel.response();
      expect([headers.ecn, headers['datagram-flow-id']]).toEqual([undefined, '100']);
      await tunnel.send(
        bytes(DRAFT_00.onStream(CE, bytes('unknown chunk')), DRAFT_00.onStream(NOT_ECT, bytes('plain'))),
      );
      expect(await stage.sinks.ipv4.take()).toMatchObject([{ tos: NOT_ECT, data: bytes('plain') }]);
    });

    it('is negotiated for the stream alone by a client without datagrams', async () => {
      const connection = await stage.connect({ noDatagrams: true });
      const tunnel = await connection.tunnel({
        ...DRAFT_00.request(stage.echo),
        'datagram-flow-id': undefined,
      });
      expect((await tunnel.response()).headers.ecn).toBe('?1');
      await tunnel.send(DRAFT_00.onStream(CE, bytes('marked')));
      expect(await tunnel.capsule()).toEqual({ type: 0x33, value: bytes('marked') });
    });

    it.each([
      '100; ect0=102; ect1=104',
      '100; ect0=102; ect1=104; ce=100',
      '100; ect0=102; ect1=104; ce=107',
    ])('refuses flow IDs that are not four different even ones: %s', async (ids) => {
      const connection = await stage.connect();
      const request = await connection.request({ ...DRAFT_00.request(stage.echo), 'datagram-flow-id': ids });
      expect((await request.response()).status).toBe(400);
    });

    it('refuses a flow ID that another request uses for a codepoint', async () => {
      const { connection } = await open(DRAFT_00.request(stage.echo));
      const second = await connection.request({
        ...DRAFT_00.request(stage.echo),
        'datagram-flow-id': '200; ect0=202; ect1=204; ce=106',
      });
      expect([400, 409]).toContain((await second.response()).status);
    });

    it('keeps the flow IDs of each connection apart', async () => {
      const tunnels = [await open(DRAFT_00.request(stage.echo)), await open(DRAFT_00.request(stage.echo))];
      for (const [n, { connection }] of tunnels.entries())
        await connection.sendDatagrams([bytes(varint(106), `of ${n}`)]);
      for (const [n, { connection }] of tunnels.entries())
        expect(String(await connection.datagram(106))).toBe(`of ${n}`);
    });
  });

  describe('draft -02', () => {
    it('answers its example with the context ID alone', async () => {
      expect((await headersFor({ ...udpRequest(stage.echo), ecn: '42; foo=bar' })).ecn).toBe('42');
    });

    it.each(['?1', '"42"', '42, 44', '4.2', '43', '0', '-2'])('is not negotiated by ECN: %s', async (ecn) => {
      expect(await headersFor({ ...udpRequest(stage.echo), ecn })).not.toHaveProperty('ecn');
    });

    it('drops a payload whose six leading bits are not zero, or that has no first byte', async () => {
      const tunnel = await open(DRAFT_02.request(stage.sinks.ipv4));
      const payloads = [bytes(Buffer.of(0x04 | CE), 'bad'), bytes(), bytes(Buffer.of(ECT1), 'good')];
      await tunnel.connection.sendDatagrams(payloads.map((payload) => tunnel.datagramOf(payload, 42)));
      expect(await stage.sinks.ipv4.take()).toMatchObject([{ tos: ECT1, data: bytes('good') }]);
    });
  });

  describe('the working-group draft', () => {
    const ask = (value: string) => ({ ...udpRequest(stage.echo), 'ecn-dscp-context-id': value });

    /** The TOS byte that the target saw, and the context on which its reflection came back. */
    async function roundTrip(tunnel: Stream, context: number) {
      await stage.echo.drain();
      await tunnel.connection.sendDatagrams([tunnel.datagramOf('marked', context)]);
      const [reply] = splitVarint(await tunnel.connection.datagram(tunnel.id / 4));
      return { tos: (await stage.echo.take())[0]!.tos, reply };
    }

    it.each(['(46,8,10,12,14), (0,0,2,4,6)', '(46 8 10 12 14), (0 0 2 4 6)'])(
      'takes its example and applies an allowed DSCP: %s',
      async (value) => {
        const tunnel = await open(ask(value));
        expect(parseList((await tunnel.response()).headers['ecn-dscp-context-id']!)).toBeInstanceOf(Array);
        for (const codepoint of CODEPOINTS) {
          expect(await roundTrip(tunnel, 2 * codepoint)).toEqual({ tos: codepoint, reply: 2 * codepoint });
          expect(await roundTrip(tunnel, 8 + 2 * codepoint)).toEqual({
            tos: (EF << 2) | codepoint,
            reply: 8 + 2 * codepoint,
          });
        }
      },
    );

    it('keeps the codepoint but not a DSCP that the MasqueProxy does not allow', async () => {
      const tunnel = await open(ask('(0 0 2 4 6), (34 8 10 12 14)'));
      expect((await roundTrip(tunnel, 8 + 2 * ECT0)).tos).toBe(ECT0);
    });

    it('delivers a reply whose DSCP has no context, with its codepoint', async () => {
      const { tunnel, back } = await openReturnPath(await stage.connect(), stage.echo, ask('(0 0 2 4 6)'));
      await stage.echo.send(back, [{ tos: (10 << 2) | CE, data: bytes('remarked') }]);
      expect(await tunnel.datagram()).toEqual({ context: 2 * CE, payload: bytes('remarked') });
    });

    it.each(['(0 0 2 4)', '(0 0 2 2 6)', '(0 0 1 3 5)', '(64 0 2 4 6)', '(0 0 2 4 "6")', '(0 0 2'])(
      'is not negotiated by %s',
      async (value) => {
        expect(await headersFor(ask(value))).not.toHaveProperty('ecn-dscp-context-id');
      },
    );
  });
});
