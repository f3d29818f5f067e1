import { describe, expect, it } from 'vitest';
import {
  MAX_CONN_ID_LENGTH,
  MAX_CONN_ID_OFFSET,
  MAX_SHAPES,
} from '../../../../../dataplane/proxy/flow-table.js';
import type { Fields } from '../../../../../dataplane/wire/http-message.js';
import {
  connId,
  echoRequest,
  extension,
  fragmentHeader,
  icmp,
  icmpProtocol,
  ip,
  read,
  readIcmp,
  tcp,
  u16,
  udp,
  unreachable,
} from '../../../wire/ip-packets.js';
import { drops, pastLimit, Rig, type OpenOptions } from './rig.js';

const TARGET = '198.51.100.2';
const UDP = { 'ip-protocol': '17' };
const onPort = (port: number, offset = 0) => ({ ...UDP, 'conn-id': connId(u16(port), offset) });

describe.each([TARGET, '2001:db8:2::2'])('a flow to %s', (target) => {
  const v6 = target.includes(':');
  const router = v6 ? '2001:db8:3::1' : '203.0.113.1';
  const open = (rig: Rig, fields: Fields) => rig.open(fields, { target, connection: 1 });

  it('gets its header, with DF and without ECN, and its checksums', () => {
    const rig = new Rig();
    for (const [protocol, payload] of [
      [17, udp(1, 2, 'odd')],
      [6, tcp(1, 2)],
      [icmpProtocol(target), echoRequest(target, 1)],
      [253, Buffer.of(1)],
    ] as const) {
      const client = open(rig, { 'ip-protocol': String(protocol) });
      client.send(payload);
      const sent = read(rig.sent.pop()!);
      expect(sent).toMatchObject({
        from: client.source,
        to: target,
        protocol,
        tos: 0,
        ttl: 64,
        flags: v6 ? 0 : 0x4000,
        valid: true,
      });
      expect(sent.payload).toEqual(read(ip(client.source, target, protocol, payload)).payload);
    }
  });

  it('gets payloads without options or extension headers, and no fragments', () => {
    const rig = new Rig();
    const client = open(rig, onPort(5000));
    const reply = (options = {}) => ip(target, client.source, 17, udp(53, 5000, 'hi'), options);
    rig.arrive(reply(v6 ? { next: 0, extra: extension(17) } : { extra: Buffer.of(1, 1, 1, 0) }), 1);
    expect(client.take()).toEqual([read(reply()).payload]);
    const first = reply(v6 ? { next: 44, extra: fragmentHeader(17, 0, true) } : { flags: 0x2000 });
    expect(drops('to_client', 'fragment', () => rig.arrive(first))).toBe(1);
    expect(
      drops('to_client', 'no_tunnel', () => rig.arrive(ip(router, client.source, 17, udp(53, 5000)))),
    ).toBe(1);
    expect(client.take()).toEqual([]);
  });

  it('goes to the most specific selector: Conn-ID, then the 3-tuple, then a tunnel', () => {
    const rig = new Rig();
    const tunnel = rig.open({ 'ip-version': v6 ? '6' : '4' }, { connection: 1 });
    const same = { 'ip-address-handling': String(tunnel.streamId) };
    const clients = [
      open(rig, { ...UDP, ...same, 'conn-id': connId(u16(5000, 53)) }),
      open(rig, { ...onPort(5000, 2), ...same }),
      open(rig, { ...UDP, ...same }),
      tunnel,
    ];
    const packets = [
      [target, 53, 5000],
      [target, 54, 5000],
      [target, 53, 5001],
      [router, 53, 5000],
    ] as const;
    packets.forEach(([from, fromPort, toPort], index) => {
      rig.arrive(ip(from, tunnel.source, 17, udp(fromPort, toPort)));
      expect(clients.map((client) => client.take().length)).toEqual(
        clients.map((_, i) => Number(i === index)),
      );
    });
  });

  it('may send only from ports that fit its own selector', () => {
    const rig = new Rig();
    const [named, plain] = [open(rig, onPort(5000)), open(rig, UDP)];
    expect(plain.source).toBe(named.source);
    const refused = (client: typeof named, port: number) =>
      drops('to_target', 'bad_source', () => client.send(udp(port, 53)));
    expect([refused(named, 5000), refused(named, 5001), refused(plain, 5000), refused(plain, 5001)]).toEqual([
      0, 1, 1, 0,
    ]);
  });

  it('drops payloads that are short, of the wrong length, prohibited or too large for IP', () => {
    const rig = new Rig(undefined, [{ action: 'Deny', ports: [25] }, { action: 'Allow' }]);
    const client = open(rig, UDP);
    for (const payload of [Buffer.alloc(3), udp(1, 2, 'long').subarray(0, 9)]) {
      expect(drops('to_target', 'malformed_packet', () => client.send(payload))).toBe(1);
    }
    expect(drops('to_target', 'prohibited', () => client.send(udp(1, 25)))).toBe(1);
    expect(drops('to_target', 'too_large', () => client.send(udp(1, 2, Buffer.alloc(65_510))))).toBe(1);
    const pinger = open(rig, { 'ip-protocol': String(icmpProtocol(target)) });
    expect(drops('to_target', 'prohibited', () => pinger.send(icmp(3, 3, 0)))).toBe(1);
    expect(rig.sent).toEqual([]);
  });

  it('gets on context 1 only valid ICMP errors that quote its own packets', () => {
    const rig = new Rig();
    const [a, b] = [open(rig, onPort(5000)), open(rig, { ...UDP, 'conn-id': connId(u16(5001, 53)) })];
    const error = (port: number) => unreachable(router, ip(a.source, target, 17, udp(port, 53)));
    const corrupt = error(5000).fill(0xee, error(5000).length - 1);
    const misaddressed = ip(
      router,
      v6 ? 'fd77::9' : '10.77.0.9',
      icmpProtocol(target),
      read(error(5000)).payload,
    );
    for (const packet of [error(5001), error(53), corrupt, misaddressed]) rig.arrive(packet);
    expect([a.received, b.received]).toEqual([
      [],
      [{ context: 1, payload: read(error(5001)).payload, tos: 0 }],
    ]);
  });

  it('gets ICMP errors when it is alone, though its Conn-ID is not in what it sends', () => {
    const rig = new Rig();
    const client = open(rig, { 'ip-protocol': '50', 'conn-id': connId(u16(1, 1)) });
    const error = unreachable(router, ip(client.source, target, 50, u16(2, 2, 0, 0)));
    rig.arrive(error);
    open(rig, { 'ip-protocol': '50', 'conn-id': connId(u16(3, 3)) });
    rig.arrive(error);
    expect(client.received).toHaveLength(1);
  });

  it('tells the target the size of packet whose payload would fit', () => {
    const rig = new Rig();
    const client = open(rig, UDP);
    for (const size of [client.room, client.room + 1])
      rig.arrive(ip(target, client.source, 17, udp(1, 2, Buffer.alloc(size - 8))));
    expect(client.take().map(({ length }) => length)).toEqual([client.room]);
    expect(readIcmp(read(rig.sent[0]!).payload).mtu).toBe(client.room + (v6 ? 40 : 20));
  });

  it('carries ECN only where it was negotiated', () => {
    const rig = new Rig();
    const client = open(rig, UDP);
    const marked = ip(target, client.source, 17, udp(1, 2), { tos: 3 });
    rig.arrive(marked);
    client.ecn = true;
    rig.arrive(marked);
    client.send(udp(2, 1), 1);
    expect([client.received.map(({ tos }) => tos), read(rig.sent[0]!).tos]).toEqual([[0, 3], 1]);
  });
});

describe('the source of a flow', () => {
  const opener =
    (rig: Rig) =>
    (fields: Fields, options: OpenOptions = {}) =>
      rig.open(fields, { target: TARGET, connection: 1, ...options });

  it("is the client's first address unless that makes the 3-tuple ambiguous", () => {
    const open = opener(new Rig());
    const flows = [
      open(UDP),
      open({ 'ip-protocol': '6' }),
      open(UDP, { target: '203.0.113.9' }),
      open(UDP),
      open(UDP, { connection: 2 }),
    ];
    expect(flows.map(({ source }) => source)).toEqual([
      '10.77.0.0',
      '10.77.0.0',
      '10.77.0.0',
      '10.77.0.1',
      '10.77.0.2',
    ]);
  });

  it('stays the same with a Conn-ID, where a collision is refused', () => {
    const rig = new Rig();
    const open = opener(rig);
    const [first, second] = [open(onPort(5000)), open(onPort(5001))];
    expect(second.source).toBe(first.source);
    expect(rig.status(onPort(5000, 2), { target: TARGET, connection: 1 })).toBe(409);
    // Another client with the same token has chosen the same port, and has no address to keep.
    expect(open(onPort(5000), { connection: 2 }).source).not.toBe(first.source);
    first.close();
    expect(open(onPort(5000)).source).toBe(second.source);
  });

  it('follows IP-Address-Handling to the address of a stream, or to a new one', () => {
    const rig = new Rig();
    const open = opener(rig);
    const first = open(UDP);
    const second = open({ 'ip-protocol': '6', 'ip-address-handling': '999999' });
    expect(second.source).not.toBe(first.source);
    expect(open({ 'ip-protocol': '1', 'ip-address-handling': String(second.streamId) }).source).toBe(
      second.source,
    );
    const like = { ...UDP, 'ip-address-handling': String(first.streamId) };
    expect(rig.status(like, { target: TARGET, connection: 1 })).toBe(409);
    expect(rig.status(like, { target: TARGET, connection: 2 })).toBe(400);
    expect(rig.status({ ...like, 'ip-address': '"10.77.0.9"' }, { target: TARGET, connection: 1 })).toBe(400);
  });

  it("follows IP-Address, but not to another client's", () => {
    const rig = new Rig();
    const pinned = { ...onPort(1), 'ip-address': '"10.77.0.9"' };
    expect(opener(rig)(pinned).source).toBe('10.77.0.9');
    expect(rig.status({ ...pinned, ...onPort(2) }, { target: TARGET })).toBe(200);
    expect(rig.status({ ...pinned, ...onPort(3) }, { target: TARGET, identity: 'bob' })).toBe(409);
    const tunnel = rig.open({ 'ip-version': '4' });
    expect(rig.status({ ...UDP, 'ip-address': `"${tunnel.source}"` }, { target: TARGET })).toBe(409);
  });

  it('is shared between identities only when most of the pool is in use, and only with one shape', () => {
    const rig = new Rig(['10.77.0.0/29']);
    const sources = Array.from(
      { length: 9 },
      (_, i) => rig.open(onPort(5000 + i), { target: TARGET, identity: `user${i}` }).source,
    );
    expect(sources.map((source) => Number(source.at(-1)))).toEqual([0, 1, 2, 3, 4, 5, 6, 0, 0]);
    const greedy = { ...UDP, 'conn-id': connId(u16(5000, 53)) };
    expect(rig.open(greedy, { target: TARGET, identity: 'eve' }).source).toBe('10.77.0.7');
    expect(rig.status(UDP, { target: TARGET, identity: 'eve2' })).toBe(503);
  });

  it('is leased until its last flow ends, and listed with its Conn-IDs', () => {
    const rig = new Rig();
    const flows = [5000, 5001].map((port) => opener(rig)(onPort(port)));
    flows[0]!.close();
    expect([...rig.tunnels.leases()]).toMatchObject([
      { address: '10.77.0.0/32', mode: 'flow', tunnel: 2, pool: 'clients' },
    ]);
    expect([...rig.tunnels.connIds()]).toEqual([
      {
        tunnel: 2,
        identity: 'alice',
        source: '10.77.0.0',
        target: TARGET,
        protocol: 17,
        connId: '1389',
        offset: 0,
        length: 2,
      },
    ]);
    flows[1]!.close();
    expect([...rig.tunnels.leases(), ...rig.tunnels.connIds(), ...rig.tunnels.mappings()]).toEqual([]);
  });

  it('is of the family that the name, the policy and the pool have in common', () => {
    const name = { target: 'a.test', resolved: ['2001:db8:2::2', '198.51.100.1', TARGET] };
    expect(new Rig(['10.77.0.0/24']).open(UDP, name).source).toBe('10.77.0.0');
    expect(new Rig().open({ ...UDP, 'ip-version': '4' }, name).source).toBe('10.77.0.0');
    expect(new Rig().status(UDP, { target: 'a.test', resolved: ['198.51.100.1', '127.0.0.1'] })).toBe(403);
  });
});

describe('requests', () => {
  it('have a limited number of Conn-ID shapes on one 3-tuple', () => {
    const rig = new Rig();
    const status = (offset: number, value = 1) =>
      rig.status({ ...UDP, 'conn-id': connId(u16(value), offset) }, { target: TARGET, connection: 1 });
    for (let i = 0; i < MAX_SHAPES; i++) expect(status(8 + i)).toBe(200);
    expect(pastLimit('conn_id_shapes', () => expect(status(99)).toBe(429))).toBe(1);
    expect(status(8, 2)).toBe(200);
  });

  it('have a Conn-ID of limited length and offset', () => {
    const status = (length: number, offset: number) =>
      new Rig().status(
        { 'ip-protocol': '17', 'conn-id': connId(Buffer.alloc(length), offset) },
        { target: '2001:db8:2::2' },
      );
    expect(status(MAX_CONN_ID_LENGTH, MAX_CONN_ID_OFFSET)).toBe(200);
    expect(
      pastLimit('conn_id_size', () =>
        expect([status(MAX_CONN_ID_LENGTH + 1, 0), status(1, MAX_CONN_ID_OFFSET + 1)]).toEqual([400, 400]),
      ),
    ).toBe(2);
  });

  it('have their Conn-ID ignored if it lacks a parameter', () => {
    const rig = new Rig();
    for (const value of [':E4g=:', ':E4g=:;offset=0', ':E4g=:;length=2'])
      rig.open({ ...UDP, 'conn-id': value }, { target: TARGET });
    expect(rig.tunnels.connIdCount).toBe(0);
  });

  it('with a missing, mistyped or contradictory header get 400', () => {
    const flow = { target: TARGET };
    const requests: [Fields, OpenOptions][] = [
      [{}, { authority: 'proxy:443' }],
      [{ 'ip-version': '4' }, { authority: `${TARGET}:53` }],
      [{ ...UDP, 'ip-version': '4' }, { authority: 'proxy:443' }],
      [UDP, { authority: `${TARGET}:99999` }],
      ...['udp', '"17"', '256', '-1', '1.5', '17.0', '17, 6', '43', '51', ''].map(
        (value): [Fields, OpenOptions] => [{ 'ip-protocol': value }, flow],
      ),
      [UDP, {}],
      [UDP, { target: '198.51.100.0/24' }],
      [UDP, { ...flow, ipproto: '6' }],
      [{ 'ip-version': '5' }, {}],
      [{ 'ip-version': '4.0' }, {}],
      [{ ...UDP, 'ip-address-handling': '999.000' }, flow],
      [{ ...UDP, 'conn-id': ':E4g=:;offset=0.0;length=2' }, flow],
      [{ ...UDP, 'conn-id': ':E4g=:;offset=0;length=2.0' }, flow],
      [{ 'ip-version': '6' }, flow],
      [{ 'ip-version': '6', 'ip-address': '"10.77.0.1"' }, {}],
      [{ 'ip-address': '10.77.0.1' }, {}],
      [{ 'ip-address': '"10.77.0.1/24"' }, {}],
      [{ ...UDP, 'ip-address': '"10.77.0.0/30"' }, flow],
      [{ ...UDP, 'ip-address-handling': '?1' }, flow],
      [{ ...UDP, 'conn-id': ':E4g=:;offset=0;length=3' }, flow],
      [{ ...UDP, 'conn-id': ':E4g=:;offset=-1;length=2' }, flow],
      [{ ...UDP, 'conn-id': '5000;offset=0;length=2' }, flow],
      [{ 'conn-id': connId(u16(1)) }, flow],
    ];
    expect(requests.filter((request) => new Rig().status(...request) !== 400)).toEqual([]);
  });

  it('with a target or ipproto that RFC 9484 does not allow get 400', () => {
    const targets = ['', '10.0.0.1/8', '10.0.0.0/33', 'fe80::1%eth0', '1.2.3', 'a b', 'a..b', 'a.test/24'];
    const requests = [
      ...targets.map((target) => ({ target })),
      ...['', '256', 'udp', '0x11', '44'].map((ipproto) => ({ ipproto })),
    ];
    expect(requests.filter((request) => new Rig().status({}, request) !== 400)).toEqual([]);
  });

  it('for a scope that the policy closes get 403', () => {
    const rig = new Rig(undefined, [{ action: 'Allow', cidrs: [TARGET], ports: [53] }]);
    expect(
      ['10.0.0.0/8', '127.0.0.1', '::ffff:10.0.0.1', TARGET].map((target) => rig.status({}, { target })),
    ).toEqual([403, 403, 403, 200]);
    expect([54, 53].map((port) => rig.status(UDP, { authority: `${TARGET}:${port}` }))).toEqual([403, 200]);
  });
});
