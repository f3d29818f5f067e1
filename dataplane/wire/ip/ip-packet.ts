/** Reads IPv4 and IPv6 headers in place. One `IpPacket` is used for packet after packet. */
import type { IpVersion } from '../../../crds/address.js';

export const IPV4_HEADER = 20;
export const IPV6_HEADER = 40;
export const IPV6_MIN_MTU = 1280;
export const MAX_PACKET = 65_535;

export const ICMP = 1;
export const TCP = 6;
export const UDP = 17;
export const ICMPV6 = 58;
/** IPv4 and IPv6 in IP, GRE and ESP: what carries a pod network from node to node. */
export const OVERLAY_PROTOCOLS: readonly number[] = [4, 41, 47, 50];

const HOP_BY_HOP = 0;
const ROUTING = 43;
const FRAGMENT = 44;
const AUTHENTICATION = 51;
const DESTINATION_OPTIONS = 60;

/** RFC 8200 section 4.1 has room for six. A longer chain is only a way to make us work. */
export const MAX_EXTENSION_HEADERS = 8;

export const DONT_FRAGMENT = 0x4000;
export const MORE_FRAGMENTS = 0x2000;
export const FRAGMENT_OFFSET = 0x1fff;

const LOOSE_SOURCE_ROUTE = 131;
const STRICT_SOURCE_ROUTE = 137;

/** The port of a protocol that has none. A rule with `ports` does not match it. */
export const NO_PORT = -1;
/** Asks whether some port could be allowed: for a route, or a fragment that is not the first. */
export const ANY_PORT = -2;

/** TCP, UDP, DCCP, SCTP and UDP-Lite begin with a source port and a destination port. */
export const PORT_PROTOCOLS: readonly number[] = [6, 17, 33, 132, 136];

const WITH_PORTS = Uint8Array.from({ length: 256 }, (_, n) => Number(PORT_PROTOCOLS.includes(n)));

export function hasPorts(protocol: number): boolean {
  return WITH_PORTS[protocol] === 1;
}

/** Numbers that stand for an IPv6 extension header, behind which the payload is still to come. */
export function isExtensionHeader(next: number): boolean {
  return (
    next === HOP_BY_HOP ||
    next === ROUTING ||
    next === FRAGMENT ||
    next === AUTHENTICATION ||
    next === DESTINATION_OPTIONS
  );
}

export function headerLength(version: IpVersion): number {
  return version === 4 ? IPV4_HEADER : IPV6_HEADER;
}

export function addressLength(version: IpVersion): number {
  return version === 4 ? 4 : 16;
}

export class IpPacket {
  bytes: Buffer = Buffer.alloc(0);
  start = 0;
  end = 0;
  version: IpVersion = 4;
  /** Where in `bytes` the source address, the destination address and the payload begin. */
  source = 0;
  destination = 0;
  payload = 0;
  /** Of the payload, past any extension headers (RFC 9484 section 4.8). */
  protocol = 0;
  tos = 0;
  fragment: 'none' | 'first' | 'later' = 'none';
  /** A router may split it: IPv4 without DF. */
  mayFragment = false;
  /** It has a source route or a routing header, so `destination` may not be where it ends up. */
  sourceRouted = false;

  /** False if the packet is malformed, has the wrong length, or hides its ports from a filter. */
  parse(bytes: Buffer, start: number, end: number): boolean {
    if (!this.parseQuoted(bytes, start, end)) return false;
    const stated =
      this.version === 4 ? bytes.readUInt16BE(start + 2) : IPV6_HEADER + bytes.readUInt16BE(start + 4);
    if (stated !== end - start) return false;
    // RFC 1858 and RFC 7112: the first fragment holds the whole upper-layer header.
    return this.fragment !== 'first' || end - this.payload >= (this.protocol === TCP ? 20 : 8);
  }

  /** For the packet inside an ICMP error, which may be cut short after its ports. */
  parseQuoted(bytes: Buffer, start: number, end: number): boolean {
    if (end - start < IPV4_HEADER) return false;
    this.bytes = bytes;
    this.start = start;
    this.end = end;
    this.fragment = 'none';
    this.sourceRouted = false;
    const version = bytes[start]! >> 4;
    if (!(version === 4 ? this.readIpv4() : version === 6 && this.readIpv6())) return false;
    return !this.portsKnown || end - this.payload >= 4;
  }

  get length(): number {
    return this.end - this.start;
  }

  get isIcmp(): boolean {
    return this.protocol === (this.version === 4 ? ICMP : ICMPV6);
  }

  get portsKnown(): boolean {
    return this.fragment !== 'later' && hasPorts(this.protocol);
  }

  /** A port, or `NO_PORT` or `ANY_PORT` as the target filter takes them. */
  get sourcePort(): number {
    return this.port(0);
  }

  get destinationPort(): number {
    return this.port(2);
  }

  private port(offset: number): number {
    if (!hasPorts(this.protocol)) return NO_PORT;
    return this.fragment === 'later' ? ANY_PORT : this.bytes.readUInt16BE(this.payload + offset);
  }

  private readIpv4(): boolean {
    const { bytes, start } = this;
    const flags = bytes.readUInt16BE(start + 6);
    this.version = 4;
    this.tos = bytes[start + 1]!;
    this.protocol = bytes[start + 9]!;
    this.source = start + 12;
    this.destination = start + 16;
    this.payload = start + (bytes[start]! & 0x0f) * 4;
    this.mayFragment = (flags & DONT_FRAGMENT) === 0;
    if (this.payload < start + IPV4_HEADER || this.payload > this.end) return false;
    return this.readFragment(flags & FRAGMENT_OFFSET, (flags & MORE_FRAGMENTS) !== 0) && this.readOptions();
  }

  private readOptions(): boolean {
    const { bytes, payload } = this;
    for (let at = this.start + IPV4_HEADER; at < payload && bytes[at] !== 0;) {
      const type = bytes[at]!;
      if (type === LOOSE_SOURCE_ROUTE || type === STRICT_SOURCE_ROUTE) this.sourceRouted = true;
      if (type !== 1 && (at + 1 >= payload || bytes[at + 1]! < 2)) return false;
      at += type === 1 ? 1 : bytes[at + 1]!;
      if (at > payload) return false;
    }
    return true;
  }

  private readIpv6(): boolean {
    const { bytes, start, end } = this;
    if (end - start < IPV6_HEADER) return false;
    this.version = 6;
    this.tos = (bytes.readUInt16BE(start) >> 4) & 0xff;
    this.protocol = bytes[start + 6]!;
    this.source = start + 8;
    this.destination = start + 24;
    this.payload = start + IPV6_HEADER;
    this.mayFragment = false;
    for (let count = 0; isExtensionHeader(this.protocol); count++) {
      const header = this.protocol;
      const at = this.payload;
      // Behind a Fragment header, another fragment could overwrite the headers that we had read.
      if (this.fragment !== 'none') return header === AUTHENTICATION;
      if (count === MAX_EXTENSION_HEADERS || at + 8 > end) return false;
      this.protocol = bytes[at]!;
      if (header === FRAGMENT) {
        this.payload += 8;
        if (!this.readFragment(bytes.readUInt16BE(at + 2) >> 3, (bytes[at + 3]! & 1) !== 0)) return false;
      } else {
        this.payload += header === AUTHENTICATION ? (bytes[at + 1]! + 2) * 4 : (bytes[at + 1]! + 1) * 8;
        if (header === ROUTING) this.sourceRouted = true;
      }
    }
    return this.payload <= end;
  }

  private readFragment(offset: number, more: boolean): boolean {
    this.fragment = offset > 0 ? 'later' : more ? 'first' : 'none';
    // RFC 1858 section 3.2: this one would overwrite TCP's flags.
    return offset !== 1 || this.protocol !== TCP;
  }
}
