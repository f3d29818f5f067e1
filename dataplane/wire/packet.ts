/**
 * wire/ holds the formats on the wire: pure codecs with no I/O, for any thread. A stream's bytes go through
 * tlv-reader.ts into capsules, framing/ finds each payload, and ip/ reads it if it is an IP packet. All of
 * them pass packets as described here.
 *
 * To avoid allocation, a packet is never an object: it is `bytes` from `start` to `end`, "lent" for the
 * length of one call. Whoever keeps it must copy it. The callee may change it in place.
 *
 * Where a `count` goes with them, the bytes are that many packets of one size, back to back: a "run". Each
 * decision is then made once for all of them.
 *
 * `tos` is the IP header's traffic class: DSCP in the upper six bits, ECN in the lower two.
 */
export interface PacketReceiver {
  onPacket(bytes: Buffer, start: number, end: number, tos: number): void;
}

export const NOT_ECT = 0;
export const ECT_1 = 1;
export const ECT_0 = 2;
export const CE = 3;
export const ECN_MASK = 3;

export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

export interface HeadWriter {
  /** Writes what precedes a payload in a QUIC datagram, and returns where that ends. */
  writeDatagramHead(out: Buffer, at: number, context: number, tos: number): number;
}
