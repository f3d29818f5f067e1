import type { PriorityItem } from '../contract/admin-api.js';
import {
  type Priority,
  type PriorityPolicy,
  type PrioritySignal,
  parsePriority,
  resolvePriority,
} from '../scheduler/priority.js';
import { counter, limitCounter } from '../telemetry/counters.js';

/** CONTEXT_PRIORITY signals kept for contexts that do not exist yet. Past it, new ones are ignored. */
export const MAX_EARLY_CONTEXTS = 32;

const ignored = counter('masque_ignored_priority_signals_total');
const tooManyContexts = limitCounter('early_context_priorities');

/** The priority signals of one request, and the effective priority of each of its contexts. */
export class TunnelPriorities {
  policy: PriorityPolicy = {};
  private signal: PrioritySignal | undefined;
  private origin: ContextPriority['signal'] = 'default';
  private contexts: Map<number, PrioritySignal> | undefined;

  constructor(header: string | undefined) {
    if (header !== undefined) this.signalRequest(header, 'header');
  }

  /**
   * Whether the client or the policy set a priority, so that the response should report the effective one.
   */
  get isNotable(): boolean {
    return this.signal !== undefined || Object.values(this.policy).some((value) => value !== undefined);
  }

  /** Like `signalContext`, returns false if the signal is ignored. */
  signalRequest(field: string, origin: 'header' | 'priority_update'): boolean {
    const signal = parse(field);
    if (!signal) return false;
    this.signal = signal;
    this.origin = origin;
    return true;
  }

  signalContext(context: number, field: string, existing: readonly number[]): boolean {
    const contexts = (this.contexts ??= new Map());
    const isEarly = (id: number): boolean => !existing.includes(id);
    if (
      isEarly(context) &&
      !contexts.has(context) &&
      [...contexts.keys()].filter(isEarly).length >= MAX_EARLY_CONTEXTS
    ) {
      tooManyContexts.add();
      return false;
    }
    const signal = parse(field);
    if (signal) contexts.set(context, signal);
    return signal !== undefined;
  }

  forgetContext(context: number): void {
    this.contexts?.delete(context);
  }

  ofRequest(): Priority {
    return resolvePriority(this.signal, this.policy);
  }

  /** A context without its own signal follows its request. */
  of(context: number): Priority {
    return resolvePriority(this.contexts?.get(context) ?? this.signal, this.policy);
  }

  describe(contexts: readonly number[]): ContextPriority[] {
    return contexts.map((context) => {
      return {
        context,
        ...this.of(context),
        signal: this.contexts?.has(context) ? 'context_priority' : this.origin,
      };
    });
  }
}

function parse(field: string): PrioritySignal | undefined {
  const signal = parsePriority(field);
  if (!signal) ignored.add();
  return signal;
}

export type ContextPriority = Omit<PriorityItem, 'tunnel' | 'identity'>;
