/** The server ID and key of QUIC-LB, on which the operator and the pod must agree. */
import { parseAddress } from '../../crds/address.js';

/** The server ID in hex, or an address whose last bytes are the ID. The operator gives the node's address. */
export const SERVER_ID_VARIABLE = 'MASQUE_QUIC_SERVER_ID';

/** In hex, with zeros in front of an address that is shorter than `length`. Undefined for other text. */
export function serverIdOfAddress(text: string, length: number): string | undefined {
  const digits = 2 * length;
  return parseAddress(text)?.value.toString(16).padStart(digits, '0').slice(-digits);
}

/** Gives the 32 hex digits of an AES-128 key. */
export function readQuicLbKey(text: string): string {
  if (/^[\da-f]{32}$/i.test(text.trim())) return text.trim().toLowerCase();
  throw new Error('a QUIC-LB key must be 32 hex digits, as `openssl rand -hex 16` prints');
}
