/**
 * Priority signals (RFC 9218 section 4, and `du` of the datagram priority draft) and what becomes of them.
 */
import { type Dictionary, parseDictionary, serializeDictionary } from 'structured-headers';
import type { PriorityRule } from '../../crds/masque-proxy.js';

export const URGENCIES = 8;
export const DEFAULT_URGENCY = 3;

export interface Priority {
  readonly urgency: number;
  readonly incremental: boolean;
  readonly datagramUrgency: number;
}

/** What a client said. Each signal is complete: what it omits takes its default, not its last value. */
export type PrioritySignal = Partial<Priority>;

export type PriorityPolicy = Pick<PriorityRule, 'urgency' | 'datagramUrgency' | 'incremental' | 'mostUrgent'>;

/**
 * Undefined if the field is not a Dictionary. Unknown, out-of-range and wrongly typed members are ignored.
 */
export function parsePriority(field: string): PrioritySignal | undefined {
  let members: Dictionary;
  try {
    // The parser gives Decimals as plain numbers, so "1.0" would pass for an Integer. This keeps it apart.
    members = parseDictionary(field.replace(/(?<==-?\d{1,12}\.)0{1,3}(?!\d)/g, '5'));
  } catch {
    return undefined;
  }
  const urgency = (key: string): number | undefined => {
    const value = members.get(key)?.[0];
    return typeof value === 'number' && Number.isInteger(value) && value >= 0 && value < URGENCIES
      ? Math.abs(value)
      : undefined;
  };
  const incremental = members.get('i')?.[0];
  return {
    urgency: urgency('u'),
    incremental: typeof incremental === 'boolean' ? incremental : undefined,
    datagramUrgency: urgency('du'),
  };
}

/** Browsers send no signal on CONNECT, and their tunnels must share (RFC 9218 sections 10 and 11). */
function unsignalled({ incremental = true }: PriorityPolicy): PrioritySignal {
  return { incremental };
}

/** Merges the client's signal with the proxy's defaults and cap (RFC 9218 section 8). */
export function resolvePriority(given?: PrioritySignal, policy: PriorityPolicy = {}): Priority {
  const signal = given ?? unsignalled(policy);
  const cap = policy.mostUrgent ?? 0;
  const urgency = signal.urgency ?? policy.urgency ?? DEFAULT_URGENCY;
  const datagramUrgency = signal.datagramUrgency ?? signal.urgency ?? policy.datagramUrgency ?? urgency;
  return {
    urgency: Math.max(urgency, cap),
    incremental: signal.incremental ?? policy.incremental ?? false,
    datagramUrgency: Math.max(datagramUrgency, cap),
  };
}

/** For a response, where an omitted member would mean "unchanged". */
export function formatPriority({ urgency, incremental, datagramUrgency }: Priority): string {
  return serializeDictionary({ u: urgency, i: incremental, du: datagramUrgency });
}
