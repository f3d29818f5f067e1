/** Converts between our prefixes and those of the addon's functions for the machine's network. */
import { cidrAround, formatAddress, parseAddress, type Cidr } from '../../crds/address.js';
import type { Prefix } from '../native/boundary.js';

export type { Prefix };
export { failedWith } from './error-code.js';

export function toPrefix(cidr: Cidr): Prefix {
  return { address: formatAddress(cidr), prefix: cidr.prefix };
}

export function fromPrefix({ address, prefix }: Prefix): Cidr {
  // The addon writes only valid addresses.
  return cidrAround(parseAddress(address)!, prefix);
}
