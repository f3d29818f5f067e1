/** Wire formats for tests, apart from the product's so that one mistake cannot be in both. */
import { hostPort, type Endpoint } from '../lab/index.js';

export type Bytes = Buffer | string;
export type Fields = [name: string, value: string][];

export const bytes = (...parts: Bytes[]) => Buffer.concat(parts.map((part) => Buffer.from(part)));

/** A QUIC varint, in its shortest form unless `length` asks for a longer one. */
export function varint(value: number | bigint, length?: 1 | 2 | 4 | 8): Buffer {
  const size = length ?? [1, 2, 4].find((n) => value < 2 ** (8 * n - 2)) ?? 8;
  const tagged = BigInt(value) | (BigInt(Math.log2(size)) << BigInt(8 * size - 2));
  return Buffer.from(tagged.toString(16).padStart(2 * size, '0'), 'hex');
}

export function splitVarint(source: Buffer): [value: number, rest: Buffer] {
  const size = 1 << (source[0]! >> 6);
  const value = BigInt.asUintN(8 * size - 2, BigInt(`0x${source.toString('hex', 0, size)}`));
  return [Number(value), source.subarray(size)];
}

/** Type, length and value: an HTTP/3 frame, a capsule, or a stream chunk of the CONNECT-UDP draft. */
export function tlv(type: number, ...parts: Bytes[]): Buffer {
  const value = bytes(...parts);
  return bytes(varint(type), varint(value.length), value);
}

export const FRAME = { DATA: 0, HEADERS: 1, SETTINGS: 4, GOAWAY: 7, PRIORITY_UPDATE: 0xf0700 };
export const CAPSULE = { DATAGRAM: 0, CONTEXT_PRIORITY: 0x2b7f9d01 };
export const H3_DATAGRAM = 0x33;

/** RFC 9114 section 8.1, RFC 9204 section 6 and RFC 9297 section 5.2. */
export const H3 = {
  DATAGRAM_ERROR: 0x33,
  NO_ERROR: 0x100,
  GENERAL_PROTOCOL_ERROR: 0x101,
  STREAM_CREATION_ERROR: 0x103,
  CLOSED_CRITICAL_STREAM: 0x104,
  FRAME_UNEXPECTED: 0x105,
  FRAME_ERROR: 0x106,
  EXCESSIVE_LOAD: 0x107,
  ID_ERROR: 0x108,
  SETTINGS_ERROR: 0x109,
  MISSING_SETTINGS: 0x10a,
  REQUEST_REJECTED: 0x10b,
  REQUEST_CANCELLED: 0x10c,
  REQUEST_INCOMPLETE: 0x10d,
  MESSAGE_ERROR: 0x10e,
  CONNECT_ERROR: 0x10f,
  QPACK_DECOMPRESSION_FAILED: 0x200,
  QPACK_ENCODER_STREAM_ERROR: 0x201,
};

export const datagramCapsule = (payload: Bytes, context = 0) =>
  tlv(CAPSULE.DATAGRAM, varint(context), payload);

export const settingsFrame = (settings: Record<number, number>) =>
  tlv(FRAME.SETTINGS, ...Object.entries(settings).flatMap(([key, value]) => [varint(+key), varint(value)]));

export function priorityUpdateFrame(httpVersion: '3' | '2', stream: number, value: string): Buffer {
  if (httpVersion === '3') return tlv(FRAME.PRIORITY_UPDATE, varint(stream), value);
  const frame = bytes(Buffer.alloc(13), value);
  frame.writeUIntBE(4 + value.length, 0, 3);
  frame[3] = 0x10;
  frame.writeUInt32BE(stream, 9);
  return frame;
}

/** Header fields by name. `undefined` takes out a field that a request would have. */
export type Overrides = Record<string, string | undefined>;

export function requestFields(proxy: Endpoint & { token?: string }, fields: Overrides): Fields {
  const all = Object.entries({
    ':method': 'CONNECT',
    ':authority': hostPort(proxy.address, proxy.port),
    'proxy-authorization': proxy.token && `Bearer ${proxy.token}`,
    ...fields,
  }).filter((field): field is [string, string] => field[1] !== undefined);
  return all.sort(([a], [b]) => Number(b.startsWith(':')) - Number(a.startsWith(':')));
}

export const udpRequest = ({ address, port }: Endpoint): Overrides => ({
  ':protocol': 'connect-udp',
  ':scheme': 'https',
  ':path': `/.well-known/masque/udp/${encodeURIComponent(address)}/${port}/`,
  'capsule-protocol': '?1',
});

export const ipRequest = (target = '*', protocol: string | number = '*'): Overrides => ({
  ':protocol': 'connect-ip',
  ':scheme': 'https',
  ':path': `/.well-known/masque/ip/${encodeURIComponent(target)}/${protocol}/`,
  'capsule-protocol': '?1',
});

export const tcpRequest = ({ address, port }: Endpoint): Overrides => ({
  ':authority': hostPort(address, port),
});

/** draft-ietf-masque-connect-udp-01. */
export const draftUdpRequest = ({ address, port }: Endpoint): Overrides => ({
  ':method': 'CONNECT-UDP',
  ':scheme': 'masque',
  ':authority': hostPort(address, port),
  ':path': '/',
});
