/** The Internet checksum (RFC 1071), and the writing of the headers that it covers. */
import type { IpVersion } from '../../../crds/address.js';
import { CE } from '../packet.js';
import { DONT_FRAGMENT, ICMPV6, IPV4_HEADER, IPV6_HEADER, TCP, UDP, type IpPacket } from './ip-packet.js';

/** Data longer than this, which no header is, is summed four bytes at a time. */
const LONG = 64;
/** Payloads are nearly always summed in one scratch buffer, so its view is kept. */
let viewed: Buffer = Buffer.alloc(0);
let view: DataView = new DataView(viewed.buffer);

/** Four bytes at a time, which is several times faster. The length is a multiple of 4. */
function sumOfWords(bytes: Buffer, start: number, end: number): number {
  if (bytes !== viewed) [viewed, view] = [bytes, new DataView(bytes.buffer, bytes.byteOffset, bytes.length)];
  const words = view;
  let sum = 0;
  for (let at = start; at < end; at += 4) {
    const word = words.getInt32(at);
    sum += (word >>> 16) + (word & 0xffff);
  }
  return sum;
}

/** 0 for bytes that hold their own correct checksum. */
export function checksum(bytes: Buffer, start: number, end: number, initial = 0): number {
  let at = end - start > LONG ? end - ((end - start) & 3) : start;
  let sum = initial + (at > start ? sumOfWords(bytes, start, at) : 0);
  for (; at + 1 < end; at += 2) sum += (bytes[at]! << 8) | bytes[at + 1]!;
  if (at < end) sum += bytes[at]! << 8;
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}

export function sealIpv4Header(bytes: Buffer, start: number): void {
  bytes.writeUInt16BE(0, start + 10);
  bytes.writeUInt16BE(checksum(bytes, start, start + (bytes[start]! & 0x0f) * 4), start + 10);
}

/** The checksum of the payload, with the pseudo-header for every protocol but ICMP over IPv4. */
export function payloadChecksum(packet: IpPacket): number {
  const { bytes, source, destination, payload, end } = packet;
  if (packet.version === 4 && packet.isIcmp) return checksum(bytes, payload, end);
  const addresses = checksum(bytes, source, 2 * destination - source) ^ 0xffff;
  return checksum(bytes, payload, end, addresses + packet.protocol + end - payload);
}

/** Fills in the payload's checksum field, which is `offset` bytes into it. */
export function sealPayload(packet: IpPacket, offset: number): void {
  packet.bytes.writeUInt16BE(0, packet.payload + offset);
  const sum = payloadChecksum(packet);
  // To UDP, 0 means that there is no checksum.
  packet.bytes.writeUInt16BE(sum === 0 && packet.protocol === UDP ? 0xffff : sum, packet.payload + offset);
}

/** Completes a checksum that covers the source address. False if the payload is not of its protocol. */
export function completeChecksum(packet: IpPacket): boolean {
  const { protocol, payload } = packet;
  const length = packet.end - payload;
  if (protocol === TCP) {
    if (length < 20) return false;
    sealPayload(packet, 16);
  } else if (protocol === UDP) {
    if (length < 8 || packet.bytes.readUInt16BE(payload + 4) !== length) return false;
    sealPayload(packet, 6);
  } else if (packet.isIcmp) {
    if (length < 8) return false;
    if (protocol === ICMPV6) sealPayload(packet, 2);
  }
  return true;
}

const HOP_LIMIT = 64;

/** Writes a header at the start of `out`, around the addresses that are already in their places. */
export function writeHeader(
  out: Buffer,
  version: IpVersion,
  protocol: number,
  payloadLength: number,
  tos = 0,
  flowLabel = 0,
): number {
  if (version === 6) {
    out.writeInt32BE((6 << 28) | (tos << 20) | flowLabel, 0);
    out.writeUInt16BE(payloadLength, 4);
    out[6] = protocol;
    out[7] = HOP_LIMIT;
    return IPV6_HEADER;
  }
  out[0] = 0x45;
  out[1] = tos;
  out.writeUInt16BE(IPV4_HEADER + payloadLength, 2);
  out.writeInt32BE(DONT_FRAGMENT, 4); // With DF the identification means nothing (RFC 6864).
  out[8] = HOP_LIMIT;
  out[9] = protocol;
  sealIpv4Header(out, 0);
  return IPV4_HEADER;
}

export function rewriteTos(packet: IpPacket, tos: number): void {
  const { bytes, start } = packet;
  packet.tos = tos;
  if (packet.version === 6) {
    bytes.writeUInt16BE((bytes.readUInt16BE(start) & 0xf00f) | (tos << 4), start);
  } else {
    bytes[start + 1] = tos;
    sealIpv4Header(bytes, start);
  }
}

/** Sets CE in the header of a packet that has been parsed before. */
export function markCongested(bytes: Buffer, start: number): void {
  const isIpv6 = bytes[start]! >> 4 === 6;
  bytes[start + 1]! |= isIpv6 ? CE << 4 : CE;
  if (!isIpv6) sealIpv4Header(bytes, start);
}
