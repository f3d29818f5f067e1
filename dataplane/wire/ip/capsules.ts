/** The values of RFC 9484's three capsules (section 4.7), for the proxy and for the client. */
import {
  addressBits,
  addressFromBytes,
  addressToBytes,
  cidrAround,
  type Cidr,
  type IpVersion,
} from '../../../crds/address.js';
import type { AddressRange } from '../../base/address-set.js';
import { MalformedError } from '../malformed.js';
import { encodeVarints, FieldReader } from '../varint.js';

export const ADDRESS_ASSIGN = 0x01;
export const ADDRESS_REQUEST = 0x02;
export const ROUTE_ADVERTISEMENT = 0x03;
export const IP_CAPSULE_TYPES: readonly number[] = [ADDRESS_ASSIGN, ADDRESS_REQUEST, ROUTE_ADVERTISEMENT];

/** An Assigned Address or a Requested Address. A Request ID is echoed, so all 62 bits are kept. */
export interface AddressEntry {
  readonly requestId: bigint;
  readonly cidr: Cidr;
}

export interface Route extends AddressRange {
  /** 0 is every protocol. */
  readonly protocol: number;
}

/** In a request, any one address of the family; in an assignment, none. */
export function unspecified(version: IpVersion): Cidr {
  return cidrAround({ version, value: 0n });
}

function encodeRequestId(id: bigint): Buffer {
  if (id <= Number.MAX_SAFE_INTEGER) return encodeVarints(Number(id));
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(id | (3n << 62n));
  return bytes;
}

function readRequestId(reader: FieldReader): bigint {
  const first = reader.byte();
  const rest = reader.bytes((1 << (first >> 6)) - 1);
  return rest.reduce((id, byte) => (id << 8n) | BigInt(byte), BigInt(first & 0x3f));
}

function readVersion(reader: FieldReader, capsule: string): IpVersion {
  const version = reader.byte();
  if (version === 4 || version === 6) return version;
  throw new MalformedError(`${capsule} has IP version ${version}`);
}

function readAddress(reader: FieldReader, version: IpVersion): bigint {
  return addressFromBytes(reader.bytes(addressBits(version) / 8)).value;
}

/** The value of an ADDRESS_ASSIGN or an ADDRESS_REQUEST. */
export function encodeAddresses(entries: readonly AddressEntry[]): Buffer {
  return Buffer.concat(
    entries.flatMap(({ requestId, cidr }) => [
      encodeRequestId(requestId),
      Buffer.of(cidr.version, ...addressToBytes(cidr), cidr.prefix),
    ]),
  );
}

function decodeAddresses(value: Buffer, capsule: string): AddressEntry[] {
  const entries: AddressEntry[] = [];
  for (const reader = new FieldReader(value, capsule); !reader.done;) {
    const requestId = readRequestId(reader);
    const version = readVersion(reader, capsule);
    const cidr = { version, value: readAddress(reader, version), prefix: reader.byte() };
    if (cidr.prefix > addressBits(version)) {
      throw new MalformedError(`${capsule} has an IPv${version} prefix of ${cidr.prefix} bits`);
    }
    if (cidrAround(cidr, cidr.prefix).value !== cidr.value) {
      throw new MalformedError(`${capsule} has an address with bits set beyond its prefix`);
    }
    entries.push({ requestId, cidr });
  }
  return entries;
}

export function decodeAddressAssign(value: Buffer): AddressEntry[] {
  return decodeAddresses(value, 'ADDRESS_ASSIGN');
}

export function decodeAddressRequest(value: Buffer): AddressEntry[] {
  const entries = decodeAddresses(value, 'ADDRESS_REQUEST');
  if (entries.length === 0) throw new MalformedError('ADDRESS_REQUEST asks for no address');
  if (entries.some(({ requestId }) => requestId === 0n)) {
    throw new MalformedError('ADDRESS_REQUEST has a Request ID of 0');
  }
  return entries;
}

/** `routes` are in the order of section 4.7.3: by version, then protocol, then address. */
export function encodeRoutes(routes: readonly Route[]): Buffer {
  return Buffer.concat(
    routes.flatMap(({ version, first, last, protocol }) => [
      Buffer.of(version),
      addressToBytes({ version, value: first }),
      addressToBytes({ version, value: last }),
      Buffer.of(protocol),
    ]),
  );
}

function precedes(a: Route, b: Route): boolean {
  if (a.version !== b.version) return a.version < b.version;
  return a.protocol === b.protocol ? a.last < b.first : a.protocol < b.protocol;
}

export function decodeRoutes(value: Buffer): Route[] {
  const routes: Route[] = [];
  for (const reader = new FieldReader(value, 'ROUTE_ADVERTISEMENT'); !reader.done;) {
    const version = readVersion(reader, 'ROUTE_ADVERTISEMENT');
    const [first, last] = [readAddress(reader, version), readAddress(reader, version)];
    const route = { version, first, last, protocol: reader.byte() };
    const previous = routes.at(-1);
    if (first > last) throw new MalformedError('ROUTE_ADVERTISEMENT has a range that ends before it starts');
    if (previous && !precedes(previous, route)) {
      throw new MalformedError('ROUTE_ADVERTISEMENT has ranges that overlap or are out of order');
    }
    routes.push(route);
  }
  return routes;
}
