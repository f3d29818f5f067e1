/** Builds and reads IP packets for tests, apart from the product's code so that one mistake cannot be in both. */
import ipaddr from 'ipaddr.js';

type Bytes = Buffer | string;

export const address = (text: string) => Buffer.from(ipaddr.parse(text).toByteArray());
const text = (bytes: Buffer) => ipaddr.fromByteArray([...bytes]).toString();
const join = (...parts: Bytes[]) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const u16 = (...values: number[]) =>
  Buffer.from(values.flatMap((value) => [value >> 8, value & 0xff]));
const u32 = (value: number) => u16(value >>> 16, value & 0xffff);

export function internetChecksum(bytes: Buffer): number {
  const sum = bytes.reduce((total, byte, index) => total + (index % 2 ? byte : byte * 256), 0);
  return 0xffff - (sum % 0xffff || (sum && 0xffff));
}

/** Payloads have a checksum of zero until `ip` fills it in. */
export const udp = (from: number, to: number, data: Bytes = '') =>
  join(u16(from, to, 8 + Buffer.byteLength(data), 0), data);

export const SYN = 0x02;
export const ACK = 0x10;

export const tcp = (
  from: number,
  to: number,
  { flags = SYN, seq = 1, ack = 0, data = '', options = [] as number[] } = {},
) =>
  join(
    u16(from, to),
    u32(seq),
    u32(ack),
    u16(((5 + options.length / 4) << 12) | flags, 65_535, 0, 0),
    Buffer.from(options),
    data,
  );

export const icmp = (type: number, code: number, rest: number, data: Bytes = '') =>
  join(Buffer.of(type, code, 0, 0), u32(rest), data);

export const icmpProtocol = (someAddress: string) => (someAddress.includes(':') ? 58 : 1);

export function echoRequest(target: string, id: number, data: Bytes = 'ping'): Buffer {
  const message = icmp(target.includes(':') ? 128 : 8, 0, id * 0x10000 + 1, data);
  if (!target.includes(':')) message.writeUInt16BE(internetChecksum(message), 2);
  return message;
}

function payloadSum(source: Buffer, destination: Buffer, protocol: number, payload: Buffer): number {
  const pseudo = protocol === 1 ? '' : join(source, destination, u16(protocol, payload.length));
  return internetChecksum(join(pseudo, payload));
}

export interface PacketOptions {
  tos?: number;
  ttl?: number;
  /** IPv4's flags and fragment offset. DF unless given. */
  flags?: number;
  /** IPv4 options, or IPv6 extension headers, of which `next` is the first. */
  extra?: Buffer;
  next?: number;
}

const CHECKSUM_AT: Record<number, number> = { 1: 2, 6: 16, 17: 6, 58: 2 };

export function ip(
  from: string,
  to: string,
  protocol: number,
  data: Bytes,
  options: PacketOptions = {},
): Buffer {
  const { tos = 0, ttl = 64, flags = 0x4000, extra = Buffer.alloc(0), next = protocol } = options;
  const [source, destination, payload] = [address(from), address(to), Buffer.from(data)];
  const at = CHECKSUM_AT[protocol] ?? Infinity;
  if (at + 2 <= payload.length && (flags & 0x1fff) === 0) {
    payload.writeUInt16BE(0, at);
    payload.writeUInt16BE(payloadSum(source, destination, protocol, payload) || 0xffff, at);
  }
  const length = extra.length + payload.length;
  if (source.length === 16) {
    return join(
      u16(0x6000 | (tos << 4), 0, length),
      Buffer.of(next, ttl),
      source,
      destination,
      extra,
      payload,
    );
  }
  const fixed = [
    Buffer.of(0x45 + extra.length / 4, tos),
    u16(20 + length, 7, flags),
    Buffer.of(ttl, protocol, 0, 0),
  ];
  const header = join(...fixed, source, destination, extra);
  header.writeUInt16BE(internetChecksum(header), 10);
  return join(header, payload);
}

/** An IPv6 extension header of eight bytes. */
export const extension = (next: number) => Buffer.of(next, 0, 1, 4, 0, 0, 0, 0);
export const fragmentHeader = (next: number, offset: number, more: boolean) =>
  join(Buffer.of(next, 0), u16(offset * 8 + Number(more), 0, 9));

/** "Port unreachable" about `cause`, from `from` to its sender. */
export function unreachable(from: string, cause: Buffer): Buffer {
  const message = from.includes(':') ? icmp(1, 4, 0, cause) : icmp(3, 3, 0, cause);
  return ip(from, read(cause).from, icmpProtocol(from), message);
}

/** For packets without extension headers. `valid` says that every checksum holds. */
export function read(packet: Buffer) {
  const v6 = packet[0]! >> 4 === 6;
  const header = packet.subarray(0, v6 ? 40 : (packet[0]! & 15) * 4);
  const [source, destination] = v6
    ? [packet.subarray(8, 24), packet.subarray(24, 40)]
    : [packet.subarray(12, 16), packet.subarray(16, 20)];
  const protocol = packet[v6 ? 6 : 9]!;
  const payload = packet.subarray(header.length);
  return {
    from: text(source),
    to: text(destination),
    protocol,
    payload,
    tos: v6 ? (packet.readUInt16BE(0) >> 4) & 0xff : packet[1]!,
    ttl: packet[v6 ? 7 : 8]!,
    flags: v6 ? 0 : packet.readUInt16BE(6),
    valid:
      (v6 || internetChecksum(header) === 0) &&
      (!(protocol in CHECKSUM_AT) || payloadSum(source, destination, protocol, payload) === 0),
  };
}

export function readIcmp(message: Buffer) {
  return { type: message[0]!, code: message[1]!, mtu: message.readUInt32BE(4), quote: message.subarray(8) };
}

/** A Conn-ID header. */
export const connId = (value: Buffer, offset = 0) =>
  `:${value.toString('base64')}:;offset=${offset};length=${value.length}`;
