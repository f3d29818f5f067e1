/** Makes TCP fit a narrow link without the help of ICMP, which many sites drop. */
import { sealIpv4Header, sealPayload } from './checksum.js';
import { headerLength, IPV6_HEADER, IpPacket, TCP } from './ip-packet.js';

const TCP_HEADER = 20;
const [SEQUENCE, DATA_OFFSET, FLAGS, CHECKSUM] = [4, 12, 13, 16];
const [FIN, SYN, RST, PSH, URG, CWR] = [0x01, 0x02, 0x04, 0x08, 0x20, 0x80];
const [END_OF_OPTIONS, NO_OPERATION, MAXIMUM_SEGMENT_SIZE] = [0, 1, 2];
/** Every host takes this much (RFC 9293 section 3.7.1). */
const LEAST_MSS = 536;

const piece = new IpPacket();

/**
 * The length of the TCP header, or 0 for a packet that we must not rewrite. Options and extension headers of
 * IP may cover the bytes, as AH does, or change the addresses that the checksum covers.
 */
function tcpHeaderLength(packet: IpPacket): number {
  const { bytes, start, payload, end } = packet;
  if (packet.protocol !== TCP || packet.fragment !== 'none') return 0;
  if (payload - start !== headerLength(packet.version) || end - payload < TCP_HEADER) return 0;
  const length = 4 * (bytes[payload + DATA_OFFSET]! >> 4);
  return length >= TCP_HEADER && payload + length <= end ? length : 0;
}

export function isTcpSyn({ protocol, bytes, payload, end }: IpPacket): boolean {
  return protocol === TCP && end - payload >= TCP_HEADER && (bytes[payload + FLAGS]! & SYN) !== 0;
}

/** Lowers the MSS option of a SYN, in place, to what packets of `mtu` bytes carry. */
export function clampMss(packet: IpPacket, mtu: number): void {
  const { bytes, payload } = packet;
  const end = payload + tcpHeaderLength(packet);
  const most = Math.max(LEAST_MSS, mtu - headerLength(packet.version) - TCP_HEADER);
  for (let at = payload + TCP_HEADER; at + 4 <= end && bytes[at] !== END_OF_OPTIONS;) {
    if (bytes[at] === MAXIMUM_SEGMENT_SIZE && bytes[at + 1] === 4) {
      if (bytes.readUInt16BE(at + 2) <= most) return;
      bytes.writeUInt16BE(most, at + 2);
      return sealPayload(packet, CHECKSUM);
    }
    at += bytes[at] === NO_OPERATION ? 1 : Math.max(2, bytes[at + 1]!);
  }
}

/** Whether it is plain TCP data, which `writeSegments` can cut into packets of `mtu` bytes. */
export function maySegment(packet: IpPacket, mtu: number): boolean {
  const { bytes, start, payload } = packet;
  const header = tcpHeaderLength(packet);
  const plain = header > 0 && (bytes[payload + FLAGS]! & (SYN | RST | URG)) === 0;
  return plain && mtu - (payload - start + header) >= LEAST_MSS;
}

/**
 * Cuts a segment into several, as a network card's segmentation offload does. Each is written to `out`, and
 * `send` gets its length.
 */
export function writeSegments(
  packet: IpPacket,
  mtu: number,
  out: Buffer,
  send: (length: number) => void,
): void {
  const { bytes, start, payload, end } = packet;
  const data = payload + tcpHeaderLength(packet);
  const tcp = payload - start;
  for (let from = data, to; from < end; from = to) {
    to = Math.min(end, from + mtu - (data - start));
    const length = bytes.copy(out, 0, start, data) + bytes.copy(out, data - start, from, to);
    out.writeUInt32BE((bytes.readUInt32BE(payload + SEQUENCE) + from - data) >>> 0, tcp + SEQUENCE);
    out[tcp + FLAGS]! &= ~((to < end ? FIN | PSH : 0) | (from > data ? CWR : 0));
    if (packet.version === 6) {
      out.writeUInt16BE(length - IPV6_HEADER, 4);
    } else {
      out.writeUInt16BE(length, 2);
      sealIpv4Header(out, 0);
    }
    piece.parse(out, 0, length);
    sealPayload(piece, CHECKSUM);
    send(length);
  }
}
