/**
 * The order in which a tunnel tries the addresses of a name. A UDP tunnel takes one address and cannot race
 * them, so what became of earlier tunnels is all that tells a dead address from a live one.
 *
 * Failures are kept for each identity apart: a client can make any UDP server look dead by sending it nonsense.
 */
import { LRUCache } from 'lru-cache';
import type { Address } from '../../../../crds/address.js';
import { PROTOCOL_NUMBERS } from '../../../../crds/fields.js';
import type { Target } from '../../../policy/selector.js';
import type { Traffic } from '../../../telemetry/tunnel-counters.js';
import type { TunnelRecord } from './registry.js';

/** How long an address stays behind the others. RFC 6555 section 4.2 has ten minutes for a broken family. */
const FAILURE_MS = 300_000;
const REMEMBERED_FAILURES = 8192;

type Dialling = Pick<TunnelRecord, 'target' | 'addresses'>;

function keyOf({ principal, protocol, port }: Target, { version, value }: Address): string {
  return `${version} ${value} ${protocol} ${port} ${principal.name}`;
}

/** The families take turns, so that a broken one delays a race by one attempt only (RFC 8305 section 4). */
function alternating(addresses: readonly Address[]): Address[] {
  const turns = { 4: 0, 6: 0 };
  return addresses
    .map((address) => ({ address, turn: turns[address.version]++ }))
    .sort((a, b) => a.turn - b.turn)
    .map(({ address }) => address);
}

export class AddressChoice {
  /** Each failure's place in the order of all failures. */
  private readonly failures = new LRUCache<string, number>({ max: REMEMBERED_FAILURES, ttl: FAILURE_MS });
  private failureCount = 0;

  hasFailed(target: Target, address: Address): boolean {
    return this.failures.has(keyOf(target, address));
  }

  /** Those that have failed come last, the latest at the very end. The dialer passes over any without a route. */
  order(target: Target, addresses: Address[]): Address[] {
    if (addresses.length === 1) return addresses;
    return alternating(addresses)
      .map((address) => ({ address, failed: this.failures.get(keyOf(target, address)) ?? 0 }))
      .sort((a, b) => a.failed - b.failed)
      .map(({ address }) => address);
  }

  /** The tunnel has opened to `dialled`. In a race, the addresses that started before it have lost. */
  opened({ target, addresses }: Dialling, dialled: Address): void {
    if (target.protocol !== PROTOCOL_NUMBERS.TCP) return;
    const winner = addresses.findIndex(
      ({ version, value }) => version === dialled.version && value === dialled.value,
    );
    for (const address of addresses.slice(0, Math.max(winner, 0))) this.fail(target, address);
    this.failures.delete(keyOf(target, dialled));
  }

  /** No address of the tunnel could be reached. */
  unreachable({ target, addresses }: Dialling): void {
    for (const address of addresses) this.fail(target, address);
  }

  /** An open tunnel has ended. A UDP target that was written to and never answered has failed, by ICMP or not. */
  ended({ target, addresses: [address] }: Dialling, { packetsToTarget, packetsToClient }: Traffic): void {
    if (target.protocol !== PROTOCOL_NUMBERS.UDP || !address || !target.host) return;
    if (packetsToClient > 0) this.failures.delete(keyOf(target, address));
    else if (packetsToTarget > 0) this.fail(target, address);
  }

  private fail(target: Target, address: Address): void {
    if (target.host) this.failures.set(keyOf(target, address), ++this.failureCount);
  }
}
