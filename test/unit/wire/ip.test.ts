import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { cidrAround, parseCidr, type IpVersion } from '../../../crds/address.js';
import { AddressSet } from '../../../dataplane/base/address-set.js';
import * as capsules from '../../../dataplane/wire/ip/capsules.js';
import { checksum } from '../../../dataplane/wire/ip/checksum.js';
import { buildIcmpError, isIcmpError, readQuote } from '../../../dataplane/wire/ip/icmp.js';
import { IpPacket, MAX_EXTENSION_HEADERS } from '../../../dataplane/wire/ip/ip-packet.js';
import { MalformedError } from '../../../dataplane/wire/malformed.js';
import {
  extension,
  fragmentHeader,
  internetChecksum,
  ip,
  read,
  tcp,
  udp,
  unreachable,
} from './ip-packets.js';

const SEEDED = { seed: 9484, numRuns: 500 };
const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const anyBytes = (maxLength: number) =>
  fc.uint8Array({ maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));
const anyCidr = fc.constantFrom<IpVersion>(4, 6).chain((version) => {
  const bits = version === 4 ? 32 : 128;
  return fc
    .tuple(fc.bigInt(0n, 2n ** BigInt(bits) - 1n), fc.nat(bits))
    .map(([value, prefix]) => cidrAround({ version, value }, prefix));
});

/** A valid message with a few bytes changed and its end cut, which gets further into a parser than noise. */
const damaged = (valid: fc.Arbitrary<Buffer>) =>
  fc
    .tuple(valid, fc.array(fc.tuple(fc.nat(90), fc.nat(255)), { maxLength: 3 }), fc.option(fc.nat(120)))
    .map(([bytes, changes, cut]) => {
      const copy = Buffer.from(bytes);
      for (const [at, value] of changes) if (at < copy.length) copy[at] = value;
      return copy.subarray(0, cut ?? undefined);
    });

describe('capsules', () => {
  const entries = fc.array(
    fc.record({ requestId: fc.bigInt(1n, 2n ** 62n - 1n), cidr: anyCidr }, { noNullPrototype: true }),
    { minLength: 1 },
  );
  const routes = fc.array(anyCidr).map((cidrs) =>
    AddressSet.of(cidrs)
      .ranges()
      .map((range) => ({ ...range, protocol: 17 })),
  );

  it('have the bytes of the remote-access example', () => {
    expect(capsules.decodeAddressRequest(hex('01 04 00000000 20'))).toEqual([
      { requestId: 1n, cidr: parseCidr('0.0.0.0') },
    ]);
    expect(capsules.encodeAddresses([{ requestId: 1n, cidr: parseCidr('192.0.2.11') }])).toEqual(
      hex('01 04 c000020b 20'),
    );
    expect(capsules.encodeRoutes([{ version: 4, first: 0n, last: 0xffffffffn, protocol: 0 }])).toEqual(
      hex('04 00000000 ffffffff 00'),
    );
  });

  it('survive a round trip, with Request IDs of all 62 bits', () => {
    const property = fc.property(entries, routes, (addresses, ranges) => {
      expect(capsules.decodeAddressRequest(capsules.encodeAddresses(addresses))).toEqual(addresses);
      expect(capsules.decodeRoutes(capsules.encodeRoutes(ranges))).toEqual(ranges);
    });
    fc.assert(property, { ...SEEDED, numRuns: 200 });
  });

  it('may be empty, except for a request, and may have long varints', () => {
    expect([capsules.decodeAddressAssign(hex('')), capsules.decodeRoutes(hex(''))]).toEqual([[], []]);
    expect(() => capsules.decodeAddressRequest(hex(''))).toThrow(/asks for no address/);
    expect(capsules.decodeAddressRequest(hex('80000001 04 00000000 20'))[0]!.requestId).toBe(1n);
  });

  it('are malformed when an address breaks a rule', () => {
    for (const [value, cause] of [
      ['01 05 00000000 20', /IP version 5/],
      ['01 04 00000000 21', /prefix of 33 bits/],
      ['01 04 0a000001 18', /beyond its prefix/],
      ['01 06 00000000 20', /cut short/],
    ] as const) {
      expect(() => capsules.decodeAddressRequest(hex(value))).toThrow(cause);
      expect(() => capsules.decodeAddressAssign(hex(value))).toThrow(cause);
    }
    expect(() => capsules.decodeAddressRequest(hex('00 04 00000000 20'))).toThrow(/Request ID of 0/);
  });

  it('are malformed when routes are of no IP version, cut short, reversed, overlapping or out of order', () => {
    for (const value of [
      '05 00000001 00000002 00',
      '06 00000001 00000002 00',
      '04 00000002 00000001 00',
      '04 00000001 00000005 00 04 00000005 00000009 00',
      '04 00000001 00000005 11 04 00000007 00000009 06',
      `06 ${'00'.repeat(32)} 00 04 00000001 00000005 00`,
    ]) {
      expect(() => capsules.decodeRoutes(hex(value))).toThrow(MalformedError);
    }
  });

  it('throw nothing but MalformedError on arbitrary bytes', () => {
    const input = fc.oneof(
      anyBytes(60),
      damaged(entries.map(capsules.encodeAddresses)),
      damaged(routes.map(capsules.encodeRoutes)),
    );
    const property = fc.property(input, (bytes) => {
      for (const decode of [
        capsules.decodeAddressAssign,
        capsules.decodeAddressRequest,
        capsules.decodeRoutes,
      ]) {
        try {
          decode(bytes);
        } catch (error) {
          expect(error).toBeInstanceOf(MalformedError);
        }
      }
    });
    fc.assert(property, SEEDED);
  });
});

describe('packets', () => {
  const parse = (bytes: Buffer) => {
    const packet = new IpPacket();
    return packet.parse(bytes, 0, bytes.length) ? packet : undefined;
  };
  const v4 = (payload: Buffer, options = {}, protocol = 17) =>
    ip('10.0.0.1', '10.0.0.2', protocol, payload, options);
  const v6 = (payload: Buffer, next: number, ...headers: Buffer[]) =>
    ip('fd00::1', 'fd00::2', 17, payload, { next, extra: Buffer.concat(headers) });
  const chain = (length: number) => Array.from({ length }, (_, i) => extension(i === length - 1 ? 17 : 60));
  const datagram = fc.tuple(fc.nat(65_535), fc.nat(65_535), anyBytes(40)).map((parts) => udp(...parts));
  const valid = fc
    .tuple(datagram, fc.boolean(), fc.nat(MAX_EXTENSION_HEADERS))
    .map(([payload, ipv4, count]) => ({
      payload,
      bytes: ipv4
        ? v4(payload, { extra: Buffer.alloc(4 * count, 1) })
        : v6(payload, count ? 0 : 17, ...chain(count)),
    }));

  it('give their payload and ports past any options and extension headers', () => {
    const property = fc.property(valid, ({ payload, bytes }) => {
      const packet = parse(bytes)!;
      expect([packet.protocol, packet.end - packet.payload]).toEqual([17, payload.length]);
      expect([packet.sourcePort, packet.destinationPort]).toEqual([
        payload.readUInt16BE(0),
        payload.readUInt16BE(2),
      ]);
    });
    fc.assert(property, SEEDED);
  });

  it('may have as many extension headers as the limit, and no more', () => {
    expect(parse(v6(udp(1, 2), 0, ...chain(MAX_EXTENSION_HEADERS)))).toBeDefined();
    expect(parse(v6(udp(1, 2), 0, ...chain(MAX_EXTENSION_HEADERS + 1)))).toBeUndefined();
  });

  it('are refused if they could hide their ports', () => {
    const hiding = [
      v4(tcp(1, 2).subarray(0, 8), { flags: 0x2000 }, 6),
      v4(Buffer.alloc(24), { flags: 1 }, 6),
      v4(udp(1, 2), { extra: Buffer.of(7, 0, 0, 0) }),
      v4(udp(1, 2), { extra: Buffer.of(1, 7, 9, 0) }),
      v6(udp(1, 2), 44, fragmentHeader(60, 0, true), extension(17)),
      v6(Buffer.alloc(0), 44, fragmentHeader(17, 0, true)),
    ];
    expect(hiding.map(parse)).toEqual(hiding.map(() => undefined));
  });

  it('are read within their bounds whatever the bytes, ICMP errors included', () => {
    const error = valid.map(({ bytes }) => unreachable(read(bytes).to, bytes));
    const input = fc.oneof(anyBytes(80), damaged(valid.map(({ bytes }) => bytes)), damaged(error));
    // Each buffer ends where its packet does, so a read past the packet throws.
    const property = fc.property(input, (bytes) => {
      const packet = parse(bytes);
      if (!packet) return;
      const quoted = new IpPacket();
      const packets = isIcmpError(packet) && readQuote(packet, quoted) ? [packet, quoted] : [packet];
      for (const { payload, sourcePort, destinationPort } of packets) {
        expect(payload).toBeLessThanOrEqual(bytes.length);
        expect(Math.max(sourcePort, destinationPort)).toBeLessThan(65_536);
      }
      expect(buildIcmpError(packet, 'prohibited', Buffer.alloc(1280))).toBeLessThanOrEqual(1280);
    });
    fc.assert(property, { ...SEEDED, numRuns: 3000 });
  });

  it('come back out of the ICMP errors that quote them', () => {
    const property = fc.property(valid, ({ bytes }) => {
      const out = Buffer.alloc(1280);
      const error = out.subarray(0, buildIcmpError(parse(bytes)!, 'too-big', out, 1300));
      const quoted = new IpPacket();
      expect(read(error).valid && readQuote(parse(error)!, quoted)).toBe(true);
      expect(error.subarray(quoted.start)).toEqual(bytes);
    });
    fc.assert(property, SEEDED);
  });

  it('have the checksum of a slow sum', () => {
    const input = fc.oneof(anyBytes(1500), fc.constant(Buffer.alloc(65_535, 0xff)));
    fc.assert(
      fc.property(input, (bytes) => checksum(bytes, 0, bytes.length) === internetChecksum(bytes)),
      { ...SEEDED, numRuns: 100 },
    );
  });
});
