/** IPv6 addresses that carry an IPv4 address, which is where a packet to them ends up. */
import { addressFromBytes, addressToBytes, type Address } from '../../crds/address.js';

/**
 * `mapped` is another spelling of the IPv4 address. `translated` leads to it through NAT64, and `tunnelled`
 * through some relay, to a host that is an IPv6 target in its own right.
 */
export type Wrapping = 'none' | 'mapped' | 'translated' | 'tunnelled';

function wrappingOfLastWord(bytes: Buffer, at: number): Wrapping {
  const first = bytes.readInt32BE(at);
  const second = bytes.readInt32BE(at + 4);
  const third = bytes.readInt32BE(at + 8);
  if (first === 0 && second === 0) {
    if (third === 0xffff) return 'mapped';
    if (third === 0xffff << 16) return 'tunnelled'; // ::ffff:0:a.b.c.d (RFC 2765)
    // ::a.b.c.d (RFC 4291 section 2.5.5.1), of which ::1 is not one.
    if (third === 0 && bytes[at + 12] !== 0) return 'tunnelled';
  }
  if (first === 0x0064ff9b && third === 0) {
    if (second === 0) return 'translated'; // RFC 6052
    if (second >>> 16 === 1) return 'tunnelled'; // RFC 8215, with a /96 prefix
  }
  return (third & ~0x03000000) === 0x5efe ? 'tunnelled' : 'none'; // ISATAP (RFC 5214)
}

/** Looks at the IPv6 address at `at` and, unless the answer is `none`, writes the IPv4 address to `inner`. */
export function unwrap(bytes: Buffer, at: number, inner: Buffer): Wrapping {
  if (bytes.readUInt16BE(at) === 0x2002) {
    inner.writeInt32BE(bytes.readInt32BE(at + 2)); // 6to4 (RFC 3056)
    return 'tunnelled';
  }
  if (bytes.readInt32BE(at) === 0x20010000) {
    inner.writeInt32BE(~bytes.readInt32BE(at + 12)); // Teredo (RFC 4380)
    return 'tunnelled';
  }
  const wrapping = wrappingOfLastWord(bytes, at);
  if (wrapping !== 'none') inner.writeInt32BE(bytes.readInt32BE(at + 12));
  return wrapping;
}

/** The address to dial: an IPv4-mapped one becomes the IPv4 address that it spells. */
export function unmap(address: Address): Address {
  if (address.version === 4) return address;
  const inner = Buffer.alloc(4);
  return unwrap(addressToBytes(address), 0, inner) === 'mapped' ? addressFromBytes(inner) : address;
}
