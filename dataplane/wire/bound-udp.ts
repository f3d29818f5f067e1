/** The header fields, capsules and peer addresses of bound UDP (draft-ietf-masque-connect-udp-listen-16). */
import { parseList, serializeList } from 'structured-headers';
import { type Address, addressFromBytes, addressToBytes } from '../../crds/address.js';
import type { Fields } from './http-message.js';
import { MalformedError } from './malformed.js';
import { readItem } from './structured-field.js';
import { encodeVarints, FieldReader, varintLengthAt } from './varint.js';

export const COMPRESSION_ASSIGN = 0x11;
export const COMPRESSION_ACK = 0x12;
export const COMPRESSION_CLOSE = 0x13;
export const COMPRESSION_CAPSULES: readonly number[] = [
  COMPRESSION_ASSIGN,
  COMPRESSION_ACK,
  COMPRESSION_CLOSE,
];

/** What each end sends to turn the extension on. */
export const BIND_FIELDS: Fields = { 'connect-udp-bind': '?1' };
const PUBLIC_ADDRESS_FIELD = 'proxy-public-address';

export function hasBindField(fields: Fields): boolean {
  return readItem(fields['connect-udp-bind'])?.[0] === true;
}

/** Each endpoint is `address:port`, with an IPv6 address in brackets. */
export function publicAddressFields(endpoints: readonly string[]): Fields {
  return { [PUBLIC_ADDRESS_FIELD]: serializeList(endpoints.map((endpoint) => [endpoint, new Map()])) };
}

/** The members that have the form of an endpoint. None if the field does not parse. */
export function readPublicAddresses(fields: Fields): string[] {
  try {
    return parseList(fields[PUBLIC_ADDRESS_FIELD] ?? '').flatMap(([value]) =>
      typeof value === 'string' && /^([\d.]{7,15}|\[[\da-f:.]{2,45}\]):\d{1,5}$/i.test(value) ? [value] : [],
    );
  } catch {
    return [];
  }
}

/**
 * A peer is a byte for the IP version, the address and the port. It has that form in COMPRESSION_ASSIGN and
 * before an uncompressed payload, so it is kept as those bytes. Returns where it ends, or -1 if none is there.
 */
export function peerEnd(bytes: Buffer, start: number, end: number): number {
  const length = bytes[start] === 4 ? 7 : bytes[start] === 6 ? 19 : Infinity;
  return start + length <= end ? start + length : -1;
}

export function encodePeer(address: Address, port: number): Buffer {
  return Buffer.from([address.version, ...addressToBytes(address), port >> 8, port & 0xff]);
}

export function decodePeer(peer: Buffer): { address: Address; port: number } {
  return { address: addressFromBytes(peer.subarray(1, -2)), port: peer.readUInt16BE(peer.length - 2) };
}

/** Whether the whole peer at `at` is `peer`. The port goes first, since it differs most often. */
export function isPeer(peer: Buffer, bytes: Buffer, at: number): boolean {
  if (peer[0] !== bytes[at]) return false;
  for (let i = peer.length - 1; i > 0; i--) if (peer[i] !== bytes[at + i]) return false;
  return true;
}

export interface Assignment {
  readonly context: number;
  /** The value of the capsule that answers it. It is exact even where `context` has lost precision. */
  readonly answer: Buffer;
  /** Left out, the context is uncompressed. */
  readonly peer?: Buffer;
}

/** Throws a MalformedError. The result shares no memory with `value`. */
export function decodeAssign(value: Buffer): Assignment {
  const reader = new FieldReader(value, 'COMPRESSION_ASSIGN');
  const context = reader.varint();
  const id = value.subarray(0, varintLengthAt(value, 0));
  if (context === 0 || id.at(-1)! % 2 === 1)
    throw new MalformedError("COMPRESSION_ASSIGN needs an even context ID above 0, since it is a client's");
  const answer = Number.isSafeInteger(context) ? encodeVarints(context) : Buffer.from(id);
  const rest = reader.rest();
  if (rest.length === 1 && rest[0] === 0) return { context, answer };
  if (peerEnd(rest, 0, rest.length) !== rest.length)
    throw new MalformedError(
      'COMPRESSION_ASSIGN needs IP version 0 alone, or 4 or 6 with an address and a port',
    );
  return { context, answer, peer: Buffer.from(rest) };
}

export function encodeAssign(context: number, peer: Buffer = Buffer.from([0])): Buffer {
  return Buffer.concat([encodeVarints(context), peer]);
}

/** The context of a COMPRESSION_ACK or COMPRESSION_CLOSE. Throws a MalformedError. */
export function decodeContext(value: Buffer, capsule: string): number {
  const reader = new FieldReader(value, capsule);
  const context = reader.varint();
  if (!reader.done || context === 0) throw new MalformedError(`${capsule} needs one context ID above 0`);
  return context;
}
