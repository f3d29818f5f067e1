import type { Endpoint } from '../../../wire/packet.js';
import type { Sources } from '../../grant.js';

/** So many taken ports in a row show that an address is nearly full. */
const TRIES_PER_ADDRESS = 4;

/** Where to bind a socket for `target`, in the order to try. */
export function localEnds({ addresses, ports }: Sources, target: string): Endpoint[] {
  const family = addresses[target.includes(':') ? 6 : 4];
  return ports.map((port, index) => ({
    address: family[Math.floor(index / TRIES_PER_ADDRESS) % family.length]!,
    port,
  }));
}
