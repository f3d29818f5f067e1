/**
 * Sends whole IP packets through a channel, for proxy and client alike. Each goes to the queue of its flow. One
 * that is too large for a datagram is made to fit where it can be, so a narrow path costs speed, not the tunnel.
 */
import { randomInt } from 'node:crypto';
import { payloadChecksum } from '../wire/ip/checksum.js';
import { flowHash } from '../wire/ip/flow-hash.js';
import { IPV4_MIN_MTU, writeFragment } from '../wire/ip/fragments.js';
import { IPV4_HEADER, IPV6_MIN_MTU, type IpPacket, MAX_PACKET } from '../wire/ip/ip-packet.js';
import { clampMss, isTcpSyn, maySegment, writeSegments } from '../wire/ip/tcp-size.js';
import type { Channel } from './channel.js';

const seed = randomInt(2 ** 31);
const scratch = Buffer.alloc(MAX_PACKET);

/** How a packet crosses a channel whose payloads have at most `mtu` bytes. */
export type Passage = 'whole' | 'fragments' | 'segments' | 'capsule' | 'none';

export function passageOf(packet: IpPacket, mtu: number): Passage {
  if (packet.length <= mtu) return 'whole';
  if (packet.mayFragment && mtu >= IPV4_MIN_MTU) return 'fragments';
  // The pieces get new checksums, which must not hide damage.
  if (maySegment(packet, mtu) && payloadChecksum(packet) === 0) return 'segments';
  return isIpv6Minimum(packet) ? 'capsule' : 'none';
}

/** Every link must carry such a packet, and no ICMP error could make its sender go lower. */
export function isIpv6Minimum(packet: IpPacket): boolean {
  return packet.version === 6 && packet.length <= IPV6_MIN_MTU;
}

/** The size for an ICMP "too big" to the packet's sender, or 0 if it needs none. */
export function mtuToReport(packet: IpPacket, passage: Passage, mtu: number): number {
  if (passage === 'whole' || passage === 'fragments' || isIpv6Minimum(packet)) return 0;
  return packet.version === 6 ? Math.max(mtu, IPV6_MIN_MTU) : mtu;
}

/** For any passage but `none`. */
export function sendIpPacket(channel: Channel, packet: IpPacket, passage: Passage, mtu: number): void {
  const { bytes, start, end, tos } = packet;
  const flow = flowHash(packet, seed);
  if (isTcpSyn(packet)) clampMss(packet, mtu);
  if (passage === 'whole') channel.send(0, bytes, start, end, tos, 1, flow);
  else sendOversized(channel, packet, passage, mtu, flow);
}

function sendOversized(
  channel: Channel,
  packet: IpPacket,
  passage: Passage,
  mtu: number,
  flow: number,
): void {
  const { bytes, start, end, tos } = packet;
  const sendPiece = (length: number): void => void channel.send(0, scratch, 0, length, tos, 1, flow);
  if (passage === 'capsule') return channel.sendOnStream(0, bytes, start, end, tos, flow);
  if (passage === 'segments') return writeSegments(packet, mtu, scratch, sendPiece);
  for (let offset = 0; packet.payload + offset < end;) {
    const length = writeFragment(packet, offset, mtu, scratch);
    sendPiece(length);
    offset += length - IPV4_HEADER;
  }
}
