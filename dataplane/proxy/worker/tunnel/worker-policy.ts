/** A worker's one copy of the target policy, for any kind of tunnel that judges its own packets. */
import { deserialize } from 'node:v8';
import type { Principal } from '../../../policy/principal.js';
import { type TargetFilter, TargetFilters } from '../../../policy/target-filter.js';

/** Reading a large policy holds up every packet of the worker, so it stays serialized until a tunnel asks. */
export class WorkerPolicy {
  private serialized?: Uint8Array;
  private filters?: TargetFilters;
  private readonly listeners: (() => void)[] = [];

  /** Takes a `PolicySnapshot` from `v8.serialize`. */
  replace(serialized: Uint8Array): void {
    this.serialized = serialized;
    this.filters = undefined;
    for (const listener of this.listeners) listener();
  }

  /** `listener` must fetch its tunnels' filters again, in slices: there may be thousands. */
  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /** A filter keeps the rules that it was made from, so a tunnel can hold it until the next change. */
  filterFor(principal: Principal, host?: string): TargetFilter {
    // The main thread sends the policy before the first grant.
    this.filters ??= new TargetFilters(deserialize(this.serialized!));
    return this.filters.for(principal, host);
  }
}
