/** An entry of `spec.boundUDP.publicAddresses`: an address, or PUBLIC=LOCAL for one that NAT leads to a node. */
import { z } from 'zod';
import { type Address, parseAddress } from './address.js';
import { readableBy, rules } from './fields.js';

export interface PublicAddress {
  /** What peers send to. */
  readonly outside: Address;
  /** The node's address that NAT turns it into, where the entry says. */
  readonly local?: Address;
}

const FORM = 'an address such as 203.0.113.7, or two of one family such as 203.0.113.7=10.0.0.7';

/** Throws a RangeError. */
export function parsePublicAddress(text: string): PublicAddress {
  const addresses = text.split('=').map(parseAddress);
  const [outside, local] = addresses;
  // Neither the unspecified address nor an IPv4-mapped one can be the source of a packet.
  const fits = (address?: Address): boolean =>
    address !== undefined &&
    address.version === outside?.version &&
    address.value !== 0n &&
    address.value >> 32n !== 0xffffn;
  if (outside && addresses.length <= 2 && addresses.every(fits)) return { outside, local };
  throw new RangeError(`${JSON.stringify(text)} is not ${FORM}`);
}

export const publicAddress = z
  .string()
  .max(91)
  .superRefine(readableBy(parsePublicAddress))
  .meta({
    pattern: '^([0-9.]+(=[0-9.]+)?|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+(=[0-9A-Fa-f]*:[0-9A-Fa-f:.]+)?)$',
    ...rules({
      rule: "[self.split('=', 2)].all(parts, isIP(parts[0]) && (size(parts) == 1 || isIP(parts[1])))",
      message: `must be ${FORM}`,
    }),
  });
