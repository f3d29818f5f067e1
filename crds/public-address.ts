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

const IPV4 = '[0-9]{1,3}([.][0-9]{1,3}){3}';
const IPV6 = '[0-9A-Fa-f]*:[0-9A-Fa-f:.]+';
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
    pattern: `^(${IPV4}(=${IPV4})?|${IPV6}(=${IPV6})?)$`,
    // Splitting a pair costs more than the API server allows, so the operator checks its halves further.
    ...rules({ rule: "self.contains('=') || isIP(self)", message: `must be ${FORM}` }),
  });
