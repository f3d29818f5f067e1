/** The requests, capsules and contexts of bound UDP, from an independent client on loopback. */
import { describe, expect, it } from 'vitest';
import { MAX_CONTEXTS, REGISTRATION_BURST } from '../../../dataplane/proxy/worker/bound/registrations.js';
import { udpTarget, waitFor } from '../../lab/vitest.js';
import type { Overrides } from '../../peers/index.js';
import { bytes, CAPSULE, H3, tlv, varint } from '../../peers/wire.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import {
  ACK,
  ASSIGN,
  assignValue,
  bindRequest,
  Bound,
  CLOSE,
  endpointOf,
  peerBytes,
  splitPeer,
} from './bound-client.js';

const DROPS = 'masque_dropped_packets_total';
const LIMITS = 'masque_limit_exceeded_total';
const PEER = { address: '127.0.0.1', port: 9 };
const packet = (text: string, tos = 0) => ({ data: Buffer.from(text), tos });
const assign = (...values: Parameters<typeof assignValue>) => tlv(ASSIGN, assignValue(...values));

// In a host of its own, since a bound port listens on every address.
describe.runIf(canRun('bound UDP', 'root', 'go', 'python3'))('bound UDP', () => {
  const stage = shared(async (lab) => {
    const loopback = await lab.host('node');
    const spec = { boundUDP: { enabled: true, publicAddresses: ['127.0.0.1'] }, ecn: { allowedDscp: [46] } };
    return loopbackStage({ loopback }, { address: '127.0.0.1', spec });
  });
  const open = async (fields?: Overrides) => Bound.open(await stage.connect(), fields);
  const quietPeer = () => udpTarget(stage.hosts.target, '127.0.0.1', { echo: false });
  const statusOf = async (fields: Overrides) =>
    (await (await (await stage.connect()).request(fields)).response()).status;

  describe('requests', () => {
    it.each([
      ['%2A/53', '?1'],
      ['127.0.0.1/%2A', '?1'],
      ['%2A/%2A', undefined],
      ['%2A/%2A', '?0'],
      ['%2A/%2A', '1'],
      ['%2A/%2A', '?1, ?1'],
    ])('get 400 for the target %s with Connect-UDP-Bind: %s', async (target, value) => {
      const path = `/.well-known/masque/udp/${target}/`;
      expect(await statusOf({ ...bindRequest(), ':path': path, 'connect-udp-bind': value })).toBe(400);
    });

    it('may have unknown parameters, and a bare asterisk', async () => {
      const bound = await open({ 'connect-udp-bind': '?1;later=7', ':path': '/.well-known/masque/udp/*/*/' });
      expect(bound.headers['connect-udp-bind']).toBe('?1');
    });

    it('need credentials', async () => {
      expect(await statusOf({ ...bindRequest(), 'proxy-authorization': undefined })).toBe(407);
    });

    it('with a target have it on context 0, and other peers on the same port', async () => {
      const bound = await Bound.open(
        await stage.connect(),
        {},
        { address: 'localhost', port: stage.echo.port },
      );
      expect(bound.headers['proxy-status']).toContain(`next-hop="127.0.0.1:${stage.echo.port}"`);
      expect([await bound.register(2), await bound.register(4, stage.echo)]).toEqual(['ACK 2', 'CLOSE 4']);
      await stage.echo.drain();
      await bound.send(0, 'to the target');
      expect(await bound.text()).toBe('0: to the target');
      expect((await stage.echo.take())[0]!.from).toEqual(bound.at);
      await (await quietPeer()).send(bound.at, [packet('from another')]);
      expect(await bound.addressed()).toMatchObject({ context: 2, text: 'from another' });
    });

    it('fall back to a plain tunnel for a target of a family that has no public address', async () => {
      const bound = await Bound.open(await stage.connect(), {}, await udpTarget(stage.hosts.target, '::1'));
      expect([bound.headers['connect-udp-bind'], await bound.stream.echo('plain')]).toEqual([
        undefined,
        'plain',
      ]);
    });

    it('may be followed at once by a registration and a packet', async () => {
      const early = bytes(assign(2, stage.echo), tlv(CAPSULE.DATAGRAM, varint(2), 'early'));
      const stream = await (await stage.connect()).request(bindRequest(), { data: tlv(0, early) });
      expect(await stream.capsule()).toEqual({ type: ACK, value: varint(2) });
      expect(await stream.datagramCapsule()).toEqual({ context: 2, payload: Buffer.from('early') });
    });
  });

  describe('contexts', () => {
    it("follow the draft's example: uncompressed, compressed, and then closed to strangers", async () => {
      const bound = await open();
      const [known, stranger] = [await quietPeer(), await quietPeer()];
      const unwanted = await stage.watch(DROPS, { reason: 'unknown_peer' });
      await stranger.send(bound.at, [packet('too early')]);
      await unwanted.grown(1);

      expect(await bound.register(2)).toBe('ACK 2');
      await known.send(bound.at, [packet('first')]);
      expect(await bound.addressed()).toEqual({ context: 2, from: endpointOf(known), text: 'first' });
      expect(await bound.register(4, known)).toBe('ACK 4');
      await bound.stream.sendCapsule(CLOSE, varint(2));
      await bound.register(6, PEER);
      await stranger.send(bound.at, [packet('shut out')]);
      await unwanted.grown(2);
      await known.send(bound.at, [packet('second')]);
      expect(await bound.text()).toBe('4: second');

      await bound.send(2, peerBytes(known), 'on a closed context');
      await bound.send(4, 'on an open one');
      expect(String((await known.take())[0]!.data)).toBe('on an open one');
    });

    it('give a peer back to the uncompressed context, which may be opened again under a new ID', async () => {
      const bound = await open();
      await bound.register(2);
      await bound.register(4, stage.echo);
      await bound.stream.send(bytes(tlv(CLOSE, varint(4)), tlv(CLOSE, varint(2)), tlv(CLOSE, varint(90))));
      expect(await bound.register(6)).toBe('ACK 6');
      await bound.send(6, peerBytes(stage.echo), 'again');
      expect(await bound.addressed()).toMatchObject({ context: 6, text: 'again' });
    });

    it('carry empty payloads, and each packet of a batch that the kernel joined', async () => {
      const [bound, peer] = [await open(), await quietPeer()];
      await bound.register(2);
      await peer.send(bound.at, [packet(''), { data: Buffer.from('aaabbbcc'), segment: 3 }]);
      for (const text of ['', 'aaa', 'bbb', 'cc'])
        expect(await bound.addressed()).toEqual({ context: 2, from: endpointOf(peer), text });
      await bound.send(2, peerBytes(peer));
      expect((await peer.take())[0]!.data).toHaveLength(0);
    });

    it('may have any ID that a number holds exactly, and a larger one is rejected by its exact value', async () => {
      const bound = await open();
      const large = 2 ** 53 - 2;
      expect(await bound.register(large, stage.echo)).toBe(`ACK ${large}`);
      await bound.send(large, 'large');
      expect(await bound.text()).toBe(`${large}: large`);
      await bound.stream.send(assign(2n ** 62n - 2n));
      expect(await bound.stream.capsule()).toEqual({ type: CLOSE, value: varint(2n ** 62n - 2n) });
    });

    it('are rejected for a peer that the port cannot send to, whose packets are dropped', async () => {
      const bound = await open();
      const [unsent, malformed] = [
        await stage.watch(DROPS, { direction: 'to_target', reason: 'send_failed' }),
        await stage.watch(DROPS, { reason: 'malformed_packet' }),
      ];
      await bound.register(2);
      const peers = [
        { ...PEER, address: '::1' },
        { ...PEER, address: '::ffff:127.0.0.1' },
        { ...PEER, port: 0 },
      ];
      for (const [index, peer] of peers.entries()) {
        expect(await bound.register(4 + 2 * index, peer)).toBe(`CLOSE ${4 + 2 * index}`);
        await bound.send(2, peerBytes(peer), 'lost');
      }
      for (const broken of [[], [4, 127, 0, 0, 1, 0], [5, 127, 0, 0, 1, 0, 9]])
        await bound.send(2, Buffer.from(broken));
      expect([await unsent.grown(3), await malformed.grown(3)]).toEqual([3, 3]);
    });

    it('outlive a peer whose port is closed', async () => {
      const bound = await open();
      await bound.register(2);
      for (const peer of [PEER, stage.echo, PEER, stage.echo]) await bound.send(2, peerBytes(peer), 'there?');
      for (let n = 0; n < 2; n++) expect((await bound.addressed()).from).toEqual(endpointOf(stage.echo));
    });

    it.each<[string, Buffer[]]>([
      ['context 0 in a datagram', [tlv(CAPSULE.DATAGRAM, varint(0), 'x')]],
      ['an assignment of context 0', [assign(0)]],
      ['an assignment of an odd context', [assign(3)]],
      ['an ID that is open', [assign(2), assign(2, PEER)]],
      ['an ID that was closed', [assign(2), tlv(CLOSE, varint(2)), assign(2)]],
      ['an ID that was rejected', [assign(2, { ...PEER, port: 0 }), assign(2)]],
      ['a second context for one peer', [assign(2, PEER), assign(4, PEER)]],
      ['a second uncompressed context', [assign(2), assign(4)]],
      ['an unknown IP version', [tlv(ASSIGN, Buffer.from([2, 5, 127, 0, 0, 1, 0, 9]))]],
      ['an assignment that is cut short', [tlv(ASSIGN, assignValue(2, PEER).subarray(0, -1))]],
      ['an assignment with bytes to spare', [tlv(ASSIGN, assignValue(2), 'x')]],
      ['an acknowledgement', [assign(2), tlv(ACK, varint(2))]],
      ['a close of context 0', [tlv(CLOSE, varint(0))]],
    ])('end their own stream, and no other, for %s', async (_, capsules) => {
      const connection = await stage.connect();
      const [other, bound] = [await connection.udp(stage.echo), await Bound.open(connection)];
      await bound.stream.send(bytes(...capsules));
      expect([H3.MESSAGE_ERROR, H3.DATAGRAM_ERROR]).toContain(await bound.stream.ended());
      expect(await other.echo('unharmed')).toBe('unharmed');
    });

    it('have priorities of their own, which end with them', async () => {
      const bound = await open({ priority: 'u=5' });
      await bound.stream.sendCapsule(CAPSULE.CONTEXT_PRIORITY, varint(44), 'du=0');
      await bound.register(42);
      await bound.register(44, PEER);
      const urgencies = async () => {
        const items = await stage.proxy.admin.items('priorities');
        return items
          .filter(({ context }) => context > 40 && context < 50)
          .map((item) => `${item.context} du=${item.datagramUrgency}`)
          .join();
      };
      await waitFor('both contexts', async () => (await urgencies()) === '42 du=5,44 du=0');
      await bound.stream.sendCapsule(CLOSE, varint(44));
      await waitFor('one context', async () => (await urgencies()) === '42 du=5');
    });
  });

  describe('ECN', () => {
    it('has four IDs for each context that the request lists, with a DSCP value each', async () => {
      const bound = await open({ 'ecn-dscp-context-id': '(0 2 4 6 8), (46 10 12 14 16), (0 18 20 22 24)' });
      expect(bound.headers['ecn-dscp-context-id']).toBe('(0 2 4 6 8), (46 10 12 14 16), (0 18 20 22 24)');
      const [anyone, call] = [
        await udpTarget(stage.hosts.target, '127.0.0.1'),
        await udpTarget(stage.hosts.target, '127.0.0.1'),
      ];
      await bound.register(2);
      await bound.register(10, call);
      for (const codepoint of [0, 1, 2, 3]) {
        await bound.send(2 + 2 * codepoint, peerBytes(anyone), 'any');
        expect(await bound.addressed()).toMatchObject({ context: 2 + 2 * codepoint, text: 'any' });
        await bound.send(10 + 2 * codepoint, 'call');
        expect(await bound.text()).toBe(`${10 + 2 * codepoint}: call`);
      }
      expect((await anyone.take(4)).map(({ tos }) => tos)).toEqual([0, 1, 2, 3]);
      expect((await call.take(4)).map(({ tos }) => tos)).toEqual([184, 185, 186, 187]);

      await bound.stream.send(assign(20, PEER));
      expect(await bound.stream.ended()).not.toBe('end');
    });

    it('has a first byte on the context that the header ECN names', async () => {
      const [bound, peer] = [await open({ ecn: '42' }), await udpTarget(stage.hosts.target, '127.0.0.1')];
      expect([bound.headers.ecn, await bound.register(42)]).toEqual(['42', 'ACK 42']);
      for (const codepoint of [0, 1, 2, 3]) {
        await bound.send(42, Buffer.from([codepoint]), peerBytes(peer), 'marked');
        const { payload } = await bound.receive();
        expect([payload[0], String(splitPeer(payload.subarray(1)).data)]).toEqual([codepoint, 'marked']);
      }
      expect((await peer.take(4)).map(({ tos }) => tos)).toEqual([0, 1, 2, 3]);
    });

    it('is off on any other context', async () => {
      const [bound, peer] = [
        await open({ 'ecn-dscp-context-id': '(0 0 2 4 6), (0 8 10 12 14)' }),
        await quietPeer(),
      ];
      expect(bound.headers['ecn-dscp-context-id']).toBe('(0 8 10 12 14)');
      await bound.register(16, peer);
      await peer.send(bound.at, [packet('marked', 3)]);
      expect(await bound.text()).toBe('16: marked');
    });

    it("is the target's in a tunnel that has one", async () => {
      const bound = await Bound.open(
        await stage.connect(),
        { 'ecn-dscp-context-id': '(0 0 2 4 6)' },
        stage.echo,
      );
      await bound.send(6, 'congested');
      expect(await bound.text()).toBe('6: congested');
    });
  });

  describe('limits', () => {
    it('reject the context after the last, and make room when one closes', async () => {
      const [bound, limit] = [await open(), await stage.watch(LIMITS, { limit: 'bound_contexts' })];
      const ids = Array.from({ length: MAX_CONTEXTS + 1 }, (_, n) => 2 * n + 2);
      await bound.stream.send(bytes(...ids.map((id) => assign(id, { ...PEER, port: id }))));
      for (const id of ids) expect(await bound.answer()).toBe(`${id === ids.at(-1) ? 'CLOSE' : 'ACK'} ${id}`);
      await bound.stream.sendCapsule(CLOSE, varint(2));
      expect([await bound.register(1000), await limit.growth()]).toEqual(['ACK 1000', 1]);
    });

    it('reject registrations that come too fast, and end a stream whose answers are not read', async () => {
      const connection = await stage.connect();
      const other = await connection.udp(stage.echo);
      const [fast, unread] = [
        await stage.watch(LIMITS, { limit: 'bound_registrations' }),
        await stage.watch(LIMITS, { limit: 'unread_capsule_bytes' }),
      ];
      const stream = await connection.tunnel(bindRequest(), { stalled: true });
      const churn = Array.from({ length: 8 * REGISTRATION_BURST }, (_, n) => [
        assign(2 * n + 2),
        tlv(CLOSE, varint(2 * n + 2)),
      ]);
      await stream.send(bytes(...churn.flat()));
      await fast.grown();
      void stream.send(bytes(...Array(4096).fill(assign(2n ** 62n - 2n))), 100).catch(() => {});
      await unread.grown();
      expect(await other.echo('unharmed')).toBe('unharmed');
    });
  });
});
