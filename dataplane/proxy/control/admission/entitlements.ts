/** What one version of the configuration lets an identity have: how many tunnels, how fast, how urgent. */
import type { Limits } from '../../../../crds/limits.js';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import type { Principal } from '../../../policy/principal.js';
import { type CompiledSelector, requestTest, selects, type Target } from '../../../policy/selector.js';
import { compileSelectors } from '../../../policy/target-policy.js';
import { Bandwidth } from '../../../scheduler/bandwidth.js';
import type { PriorityPolicy } from '../../../scheduler/priority.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { overLimit } from '../requests/refusal.js';
import type { ConnectionRecord, Registry, Usage } from './registry.js';

type IdentityLimits = Limits['perIdentity'][number];

const NO_RULE: PriorityPolicy = {};

const tunnelsInPod = limitCounter('tunnels');
const tunnelsOfIdentity = limitCounter('identity_tunnels');
const connectionsOfIdentity = limitCounter('identity_connections');

export class Entitlements {
  private readonly limits: Limits;
  private readonly perIdentity: { selector: CompiledSelector; limits: IdentityLimits }[];
  private readonly priorities: { selector: CompiledSelector; policy: PriorityPolicy }[];

  constructor(spec: MasqueProxySpec) {
    this.limits = spec.limits;
    this.perIdentity = spec.limits.perIdentity.flatMap((limits) =>
      compileSelectors(limits).map((selector) => ({ selector, limits })),
    );
    this.priorities = spec.priorities.rules.flatMap((rule) => {
      const { urgency, datagramUrgency, incremental, mostUrgent } = rule;
      const policy = { urgency, datagramUrgency, incremental, mostUrgent };
      return compileSelectors(rule).map((selector) => ({ selector, policy }));
    });
  }

  limitsOf(principal: Principal): IdentityLimits {
    const selected = requestTest(principal);
    return this.perIdentity.find(({ selector }) => selected(selector))?.limits ?? {};
  }

  /** Throws `Refused` unless there is room for one more tunnel. */
  checkRoom(registry: Registry, principal: Principal, connection: ConnectionRecord): void {
    if (registry.tunnels.size >= this.limits.tunnels) {
      throw overLimit(tunnelsInPod, `the proxy is at its limit of ${this.limits.tunnels} tunnels`);
    }
    const { tunnels = Infinity, connections = Infinity } = this.limitsOf(principal);
    const usage = registry.usageOf(principal.name) ?? { tunnels: 0, connections: 0 };
    if (usage.tunnels >= tunnels) {
      throw overLimit(tunnelsOfIdentity, `this identity is at its limit of ${tunnels} tunnels`);
    }
    if (usage.connections >= connections && !connection.identities.includes(principal.name)) {
      throw overLimit(connectionsOfIdentity, `this identity is at its limit of ${connections} connections`);
    }
  }

  priorityOf(target: Target): PriorityPolicy {
    return this.priorities.find(({ selector }) => selects(selector, target))?.policy ?? NO_RULE;
  }

  /**
   * All tunnels of an identity share one bucket, whichever workers they are on. Where its credentials have
   * different rates, each rate has a bucket, so that alternating between them never gets a fresh one.
   */
  bandwidthOf(principal: Principal, usage: Usage): SharedArrayBuffer | undefined {
    const { bitsPerSecond } = this.limitsOf(principal);
    if (!bitsPerSecond) return undefined;
    const buckets = (usage.bandwidth ??= new Map<number, SharedArrayBuffer>());
    if (!buckets.has(bitsPerSecond)) buckets.set(bitsPerSecond, Bandwidth.allocate(bitsPerSecond));
    return buckets.get(bitsPerSecond);
  }
}
