/** The ICMP messages that we make, and the checks on those that we pass on (RFC 792 and RFC 4443). */
import { AddressSet } from '../../base/address-set.js';
import { payloadChecksum, sealPayload, writeHeader } from './checksum.js';
import { addressLength, headerLength, ICMP, ICMPV6, IpPacket, IPV6_MIN_MTU } from './ip-packet.js';

const ICMP_HEADER = 8;
/** RFC 1812 section 4.3.2.3. */
const MAX_IPV4_ERROR = 576;
const ECHO_REQUEST_V6 = 128;
const ECHO_REPLY_V6 = 129;
const SOURCE_QUENCH = 4;
const REDIRECT = 5;

/** Type and code, by IP version. */
const ERRORS = {
  'too-big': { 4: 0x0304, 6: 0x0200 },
  prohibited: { 4: 0x030d, 6: 0x0101 },
  'bad-source': { 4: 0x030d, 6: 0x0105 },
} as const;

export type IcmpError = keyof typeof ERRORS;

const NOT_ONE_HOST = AddressSet.parse('0.0.0.0/8', '224.0.0.0/3', '::', 'ff00::/8');
const ALL_NODES = AddressSet.parse('ff02::1');
const OUR_LINK_ADDRESS = Buffer.from('fe800000000000000000000000000001', 'hex');
/** A probe's source and destination. The client may have no IPv6 address, so the source is of the link. */
const PROBE_ADDRESSES = Buffer.from(
  'fe800000000000000000000000000002ff020000000000000000000000000001',
  'hex',
);
const PROBER = AddressSet.parse('fe80::2');

const built = new IpPacket();

function icmpType(packet: IpPacket): number {
  const readable = packet.isIcmp && packet.fragment !== 'later' && packet.payload < packet.end;
  return readable ? packet.bytes[packet.payload]! : -1;
}

export function isIcmpError(packet: IpPacket): boolean {
  const type = icmpType(packet);
  if (packet.version === 6) return type >= 0 && type < ECHO_REQUEST_V6;
  return type === 3 || type === SOURCE_QUENCH || type === REDIRECT || type === 11 || type === 12;
}

export function sameAddress(packet: IpPacket, at: number, otherAt: number): boolean {
  for (let i = addressLength(packet.version) - 1; i >= 0; i--) {
    if (packet.bytes[at + i] !== packet.bytes[otherAt + i]) return false;
  }
  return true;
}

/**
 * Reads into `quoted` the packet that an ICMP error is about. False unless the error is whole, has a good
 * checksum, is addressed to the sender of that packet, and means something beyond the link that it was sent
 * on.
 */
export function readQuote(error: IpPacket, quoted: IpPacket): boolean {
  const type = icmpType(error);
  return (
    error.fragment === 'none' &&
    (error.version === 6 || (type !== SOURCE_QUENCH && type !== REDIRECT)) &&
    quoted.parseQuoted(error.bytes, error.payload + ICMP_HEADER, error.end) &&
    quoted.version === error.version &&
    sameAddress(error, error.destination, quoted.source) &&
    payloadChecksum(error) === 0
  );
}

/**
 * Writes the IP header for the ICMP message in `out`, addressed to the sender of `cause`. The source address
 * is read from `from` at offset `at`.
 */
function addressReply(cause: IpPacket, out: Buffer, length: number, from: Buffer, at: number): number {
  const { version } = cause;
  const size = addressLength(version);
  const header = headerLength(version);
  from.copy(out, header - 2 * size, at, at + size);
  cause.bytes.copy(out, header - size, cause.source, cause.source + size);
  writeHeader(out, version, version === 4 ? ICMP : ICMPV6, length);
  built.parse(out, 0, header + length);
  sealPayload(built, 2);
  return header + length;
}

/**
 * Writes to `out` (1280 bytes or more) the error that answers `cause`. Returns its length, or 0 where none
 * may be sent (RFC 1812 section 4.3.2.7, RFC 4443 section 2.4). A tunnel has no address of its own, so the
 * error comes from the packet's destination, which also passes the reverse-path filter of its receiver.
 */
export function buildIcmpError(cause: IpPacket, error: IcmpError, out: Buffer, mtu = 0): number {
  const { version, bytes, start } = cause;
  if (isIcmpError(cause) || (cause.fragment === 'later' && (version === 4 || error !== 'too-big'))) return 0;
  if (NOT_ONE_HOST.has(version, bytes, cause.source)) return 0;
  if (NOT_ONE_HOST.has(version, bytes, cause.destination)) return 0;
  const at = headerLength(version);
  const quoted = Math.min(cause.length, (version === 4 ? MAX_IPV4_ERROR : IPV6_MIN_MTU) - at - ICMP_HEADER);
  out.writeUInt16BE(ERRORS[error][version], at);
  out.writeUInt32BE(mtu, at + 4);
  bytes.copy(out, at + ICMP_HEADER, start, start + quoted);
  return addressReply(cause, out, ICMP_HEADER + quoted, bytes, cause.destination);
}

/** An echo request to every node on the link, by which a client checks the MTU (RFC 9484 section 7.2). */
export function isLinkProbe(packet: IpPacket): boolean {
  return (
    packet.version === 6 &&
    icmpType(packet) === ECHO_REQUEST_V6 &&
    packet.fragment === 'none' &&
    packet.end - packet.payload >= ICMP_HEADER &&
    ALL_NODES.has(6, packet.bytes, packet.destination) &&
    !NOT_ONE_HOST.has(6, packet.bytes, packet.source) &&
    payloadChecksum(packet) === 0
  );
}

/** `out` is as large as the probe. */
export function buildProbeReply(probe: IpPacket, out: Buffer): number {
  const length = probe.bytes.copy(out, headerLength(6), probe.payload, probe.end);
  out[headerLength(6)] = ECHO_REPLY_V6;
  return addressReply(probe, out, length, OUR_LINK_ADDRESS, 0);
}

/** Writes a probe of `length` bytes to `out`, and returns that length. */
export function buildProbe(length: number, out: Buffer): number {
  const header = headerLength(6);
  out.fill(0, 0, length).set(PROBE_ADDRESSES, header - PROBE_ADDRESSES.length);
  out[header] = ECHO_REQUEST_V6;
  built.parse(out, 0, writeHeader(out, 6, ICMPV6, length - header) + length - header);
  sealPayload(built, 2);
  return length;
}

export function isProbeReply(packet: IpPacket): boolean {
  const { version, bytes, destination } = packet;
  return version === 6 && icmpType(packet) === ECHO_REPLY_V6 && PROBER.has(6, bytes, destination);
}
