/** Address arithmetic for both programs. Not for the packet path: every value is a BigInt. */
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

export type IpVersion = 4 | 6;

export interface Address {
  readonly version: IpVersion;
  readonly value: bigint;
}

/** `value` is the first address. */
export interface Cidr extends Address {
  readonly prefix: number;
}

export function addressBits(version: IpVersion): number {
  return version === 4 ? 32 : 128;
}

export function addressFromBytes(bytes: ArrayLike<number>): Address {
  let value = 0n;
  for (let i = 0; i < bytes.length; i++) value = (value << 8n) | BigInt(bytes[i]!);
  return { version: bytes.length === 4 ? 4 : 6, value };
}

export function addressToBytes({ version, value }: Address): Buffer {
  return Buffer.from(value.toString(16).padStart(addressBits(version) / 4, '0'), 'hex');
}

/** Takes only the standard spellings: no octal, hexadecimal or short IPv4, and no zone. */
export function parseAddress(text: string): Address | undefined {
  const version = isIP(text);
  if (version === 4)
    return { version, value: BigInt(text.split('.').reduce((sum, part) => 256 * sum + Number(part), 0)) };
  if (version === 0 || text.includes('%')) return undefined;
  // ipaddr.js reads "::1.2.3.4" as if it were "::ffff:1.2.3.4".
  return addressFromBytes(ipaddr.parse(text.replace(/^::(?=\d+\.)/, '0::')).toByteArray());
}

export function formatAddress(address: Address): string {
  if (address.version === 4) {
    const value = Number(address.value);
    return `${value >>> 24}.${(value >>> 16) & 0xff}.${(value >>> 8) & 0xff}.${value & 0xff}`;
  }
  return ipaddr.fromByteArray([...addressToBytes(address)]).toString();
}

export function cidrSize({ version, prefix }: Cidr): bigint {
  return 1n << BigInt(addressBits(version) - prefix);
}

export function lastAddress(cidr: Cidr): Address {
  return { version: cidr.version, value: cidr.value + cidrSize(cidr) - 1n };
}

/** The network of that prefix length around an address; by default, the address alone. */
export function cidrAround({ version, value }: Address, prefix = addressBits(version)): Cidr {
  const hostBits = BigInt(addressBits(version) - prefix);
  return { version, value: (value >> hostBits) << hostBits, prefix };
}

export function formatCidr(cidr: Cidr): string {
  return `${formatAddress(cidr)}/${cidr.prefix}`;
}

/** Reads a CIDR or a bare address. The RangeError that it throws says how to mend the text. */
export function parseCidr(text: string): Cidr {
  const [host = '', length, ...rest] = text.split('/');
  const address = parseAddress(host);
  const quoted = JSON.stringify(text);
  if (!address || rest.length > 0) {
    throw new RangeError(`${quoted} is not an address or a CIDR such as 10.0.0.0/8 or fd00::/64`);
  }
  const bits = addressBits(address.version);
  if (length !== undefined && (!/^\d{1,3}$/.test(length) || Number(length) > bits)) {
    throw new RangeError(`${quoted} needs a prefix length from 0 to ${bits}`);
  }
  const cidr = cidrAround(address, length === undefined ? bits : Number(length));
  if (cidr.value !== address.value) {
    throw new RangeError(`${quoted} has host bits set; did you mean ${formatCidr(cidr)}?`);
  }
  return cidr;
}

export function contains(cidr: Cidr, address: Address): boolean {
  return cidr.version === address.version && cidrAround(address, cidr.prefix).value === cidr.value;
}

export function covers(outer: Cidr, inner: Cidr): boolean {
  return outer.prefix <= inner.prefix && contains(outer, inner);
}

export function overlaps(a: Cidr, b: Cidr): boolean {
  return contains(a, b) || contains(b, a);
}

/** The fewest CIDRs that hold exactly the addresses from `first` to `last`, in order. */
export function cidrsBetween(first: Address, last: Address): Cidr[] {
  const cidrs: Cidr[] = [];
  for (let { value } = first; value <= last.value; value += cidrSize(cidrs.at(-1)!)) {
    let cidr = cidrAround({ version: first.version, value });
    while (cidr.prefix > 0) {
      const wider = cidrAround(cidr, cidr.prefix - 1);
      if (wider.value !== value || lastAddress(wider).value > last.value) break;
      cidr = wider;
    }
    cidrs.push(cidr);
  }
  return cidrs;
}

/**
 * Reads what `parseCidr` does, or an inclusive range such as 192.0.2.10-192.0.2.99. The widest CIDR comes
 * first.
 */
export function parseRange(text: string): Cidr[] {
  if (!text.includes('-')) return [parseCidr(text)];
  const ends = text.split('-').map((end) => parseAddress(end.trim()));
  const [first, last] = ends;
  const quoted = JSON.stringify(text);
  if (ends.length > 2 || !first || !last || first.version !== last.version) {
    throw new RangeError(
      `${quoted} is not a range of two addresses of one family, such as 192.0.2.10-192.0.2.99`,
    );
  }
  if (first.value > last.value) {
    throw new RangeError(
      `${quoted} ends before it begins; did you mean ${formatAddress(last)}-${formatAddress(first)}?`,
    );
  }
  return cidrsBetween(first, last).sort((a, b) => a.prefix - b.prefix);
}
