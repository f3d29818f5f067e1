/**
 * Sets of IP addresses, for target policy, routes and firewall rules. Build a set with `of` or `parse`,
 * combine sets ahead of time, and call `has` for each packet. Like all of base/, it stands alone and runs on
 * any thread.
 */
import { cidrSize, parseCidr, type Address, type Cidr, type IpVersion } from '../../crds/address.js';

/** Both ends are included. */
export interface AddressRange {
  readonly version: IpVersion;
  readonly first: bigint;
  readonly last: bigint;
}

/** Both families lie on one number line, with a gap between them so that no span joins the two. */
const IPV6_BASE = 1n << 33n;

/** From the first address to the one after the last. */
type Span = readonly [start: bigint, end: bigint];

function positionOf({ version, value }: Address): bigint {
  return version === 4 ? value : value + IPV6_BASE;
}

function spanOf(cidr: Cidr): Span {
  const start = positionOf(cidr);
  return [start, start + cidrSize(cidr)];
}

function compareAt(a: Uint8Array, atA: number, b: Uint8Array, atB: number, length: number): number {
  for (let i = 0; i < length; i++) {
    const difference = a[atA + i]! - b[atB + i]!;
    if (difference !== 0) return difference;
  }
  return 0;
}

/** An immutable set of addresses. Combining sets uses BigInts; `has` compares a packet's bytes in place. */
export class AddressSet {
  static readonly NONE = new AddressSet([]);
  static readonly ALL = AddressSet.parse('0.0.0.0/0', '::/0');

  private ipv4?: Buffer;
  private ipv6?: Buffer;

  /** `spans` are in order, and neither overlap nor touch. */
  private constructor(private readonly spans: readonly Span[]) {}

  static of(cidrs: readonly Cidr[]): AddressSet {
    return AddressSet.merge(cidrs.map(spanOf));
  }

  static parse(...cidrs: string[]): AddressSet {
    return AddressSet.of(cidrs.map(parseCidr));
  }

  private static merge(spans: Span[]): AddressSet {
    const merged: [bigint, bigint][] = [];
    for (const [start, end] of spans.sort((a, b) => (a[0] < b[0] ? -1 : Number(a[0] > b[0])))) {
      const previous = merged.at(-1);
      if (!previous || start > previous[1]) merged.push([start, end]);
      else if (end > previous[1]) previous[1] = end;
    }
    return new AddressSet(merged);
  }

  get empty(): boolean {
    return this.spans.length === 0;
  }

  union(other: AddressSet): AddressSet {
    if (this.empty || other.empty) return this.empty ? other : this;
    return AddressSet.merge(this.spans.concat(other.spans));
  }

  minus(other: AddressSet): AddressSet {
    const rest: Span[] = [];
    let next = 0;
    for (const [first, end] of this.spans) {
      let start = first;
      for (; start < end && next < other.spans.length; next++) {
        const [holeStart, holeEnd] = other.spans[next]!;
        if (holeStart >= end) break;
        if (holeStart > start) rest.push([start, holeStart]);
        if (holeEnd > start) start = holeEnd;
        if (holeEnd > end) break;
      }
      if (start < end) rest.push([start, end]);
    }
    return new AddressSet(rest);
  }

  intersect(other: AddressSet): AddressSet {
    return this.minus(this.minus(other));
  }

  /** Whether it holds every address of the CIDR. */
  encloses(cidr: Cidr): boolean {
    const [start, end] = spanOf(cidr);
    const span = this.firstEndingAfter(start);
    return span !== undefined && span[0] <= start && end <= span[1];
  }

  /** Whether it holds any address of the CIDR. */
  overlaps(cidr: Cidr): boolean {
    const [start, end] = spanOf(cidr);
    const span = this.firstEndingAfter(start);
    return span !== undefined && span[0] < end;
  }

  /** In order, IPv4 first. */
  ranges(): AddressRange[] {
    return this.spans.map(([start, end]) =>
      start < IPV6_BASE
        ? { version: 4, first: start, last: end - 1n }
        : { version: 6, first: start - IPV6_BASE, last: end - 1n - IPV6_BASE },
    );
  }

  /** Whether it holds the address at `at`. Allocates only when first asked. */
  has(version: IpVersion, bytes: Uint8Array, at: number): boolean {
    const bounds = version === 4 ? (this.ipv4 ??= this.bounds(4)) : (this.ipv6 ??= this.bounds(6));
    const size = version === 4 ? 4 : 16;
    for (let low = 0, high = bounds.length / (2 * size); low < high;) {
      const middle = (low + high) >>> 1;
      if (compareAt(bytes, at, bounds, 2 * middle * size, size) < 0) high = middle;
      else if (compareAt(bytes, at, bounds, (2 * middle + 1) * size, size) > 0) low = middle + 1;
      else return true;
    }
    return false;
  }

  private firstEndingAfter(position: bigint): Span | undefined {
    let low = 0;
    for (let high = this.spans.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.spans[middle]![1] > position) high = middle;
      else low = middle + 1;
    }
    return this.spans[low];
  }

  private bounds(version: IpVersion): Buffer {
    const ranges = this.ranges().filter((range) => range.version === version);
    const bytes = Buffer.alloc(ranges.length * (version === 4 ? 8 : 32));
    let at = 0;
    const write = (value: bigint): number =>
      version === 4
        ? bytes.writeUInt32BE(Number(value), at)
        : bytes.writeBigUInt64BE(BigInt.asUintN(64, value), bytes.writeBigUInt64BE(value >> 64n, at));
    for (const { first, last } of ranges) {
      at = write(first);
      at = write(last);
    }
    return bytes;
  }
}
