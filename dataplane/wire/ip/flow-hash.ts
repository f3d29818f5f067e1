import { type IpPacket, addressLength } from './ip-packet.js';

function mix(hash: number, word: number): number {
  hash = Math.imul(hash ^ word, 0x9e3779b1);
  return hash ^ (hash >>> 15);
}

/**
 * 30 bits that name a packet's flow: its addresses, its protocol, and its ports if it has any. Every fragment
 * goes without ports, so that those of one packet stay in order. A secret `seed` keeps a sender from choosing
 * a flow that shares another's queue.
 */
export function flowHash(packet: IpPacket, seed: number): number {
  const { bytes, source, version, payload } = packet;
  // Later fragments of IPv6 may name an extension header where the first names the protocol.
  let hash = mix(seed, packet.fragment === 'none' ? packet.protocol : -1);
  for (let at = source, end = source + 2 * addressLength(version); at < end; at += 4) {
    hash = mix(hash, wordAt(bytes, at));
  }
  if (packet.fragment === 'none' && packet.portsKnown) hash = mix(hash, wordAt(bytes, payload));
  return mix(hash, seed) >>> 2;
}

export function wordAt(bytes: Buffer, at: number): number {
  return (bytes[at]! << 24) | (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!;
}
