/**
 * Which routes go to the TUN. The proxy's own addresses are left out by splitting the prefixes around
 * them, not by a host route through the gateway: so every route of ours is on our device and goes with
 * it, even after SIGKILL, and the way to the proxy follows the machine from one network to the next.
 */
import {
  addressBits,
  cidrSize,
  contains,
  formatCidr,
  lastAddress,
  type Address,
  type Cidr,
} from '../../crds/address.js';
import type { AddressRange } from '../base/address-set.js';

function halves({ version, value, prefix }: Cidr): Cidr[] {
  const lower = { version, value, prefix: prefix + 1 };
  return [lower, { ...lower, value: value + cidrSize(lower) }];
}

/**
 * The result routes as `wanted` would by longest prefix, but for the proxies. It beats an `existing`
 * route of the same prefix, the default route too, and leaves more specific ones their traffic.
 */
export function planRoutes(
  wanted: readonly Cidr[],
  proxies: readonly Address[],
  existing: readonly Cidr[],
): Cidr[] {
  const taken = new Set(existing.map(formatCidr));
  const isTaken = (cidr: Cidr): boolean => taken.has(formatCidr(cidr));
  const place = (cidr: Cidr): Cidr[] => {
    if (cidr.prefix > 0 && !isTaken(cidr) && !proxies.some((proxy) => contains(cidr, proxy))) return [cidr];
    if (cidr.prefix === addressBits(cidr.version)) return [];
    return halves(cidr).flatMap((half) => (isTaken(half) ? [] : place(half)));
  };
  return [...new Map(wanted.flatMap(place).map((cidr) => [formatCidr(cidr), cidr])).values()];
}

/** The fewest prefixes that hold exactly the range. */
export function cidrsOfRange({ version, first, last }: AddressRange): Cidr[] {
  const cover = (cidr: Cidr): Cidr[] => {
    const end = lastAddress(cidr).value;
    if (end < first || cidr.value > last) return [];
    return cidr.value >= first && end <= last ? [cidr] : halves(cidr).flatMap(cover);
  };
  return cover({ version, value: 0n, prefix: 0 });
}
