import { sealIpv4Header } from './checksum.js';
import { IPV4_HEADER, MORE_FRAGMENTS, type IpPacket } from './ip-packet.js';

/** RFC 791: every link carries 68 bytes. */
export const IPV4_MIN_MTU = 68;

/**
 * Writes to `out` the fragment of an IPv4 packet that begins `offset` bytes into its payload, and returns
 * the fragment's length. Options are left behind: they have done their work on the way to the tunnel.
 */
export function writeFragment(packet: IpPacket, offset: number, mtu: number, out: Buffer): number {
  const { bytes, start, end } = packet;
  const from = packet.payload + offset;
  const to = Math.min(end, from + ((mtu - IPV4_HEADER) & ~7));
  bytes.copy(out, 0, start, start + IPV4_HEADER);
  const length = IPV4_HEADER + bytes.copy(out, IPV4_HEADER, from, to);
  out[0] = 0x45;
  out.writeUInt16BE(length, 2);
  out.writeUInt16BE((bytes.readUInt16BE(start + 6) + offset / 8) | (to < end ? MORE_FRAGMENTS : 0), 6);
  sealIpv4Header(out, 0);
  return length;
}
