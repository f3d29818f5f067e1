/**
 * Plans every block of every pool: a view of the cluster and the time go in, and writes come out. It
 * makes no request. Any part of the view may be stale, and any write may land late or never; each is
 * a create or a compare-and-swap that is safe all the same.
 *
 * The planner remembers only which pods have stopped and when each wait began, by its own clock. A new
 * leader starts every wait again, which costs time and never safety.
 */
import { isDeepStrictEqual } from 'node:util';
import { blockName, type AddressBlockSpec } from '../../crds/address-block.js';
import { formatCidr, parseCidr, type Cidr } from '../../crds/address.js';
import type { AddressBlock } from '../../crds/objects.js';
import type { BlockPhase } from '../../crds/statuses.js';
import type { PodStatus } from '../../dataplane/contract/pod-contract.js';
import { isAtLeast } from '../kube/watch.js';
import { AddressSpace, nest } from '../world/address-space.js';
import type { Ledger, ForwardingPod } from '../world/ledger.js';
import { admits, type Pool } from '../world/pool-ranges.js';
import { planPod, type HeldBlock } from './pod-plan.js';

export interface View {
  /** Exactly those that existed at `blocksVersion`. */
  blocks: readonly AddressBlock[];
  blocksVersion: string;
  forwardingPods: readonly ForwardingPod[];
  pools: ReadonlyMap<string, Pool>;
  hasNode(name: string): boolean;
  /** Blocks of namespaces that are not watched are left alone. */
  watches(namespace: string): boolean;
  /** The last answers of the pods that answer, by uid. A pod may answer after its object is gone. */
  reports: ReadonlyMap<string, PodStatus>;
}

export type Action =
  | { type: 'create'; name: string; spec: AddressBlockSpec }
  | { type: 'assign'; forwardingPod: ForwardingPod; ledger: Ledger }
  | { type: 'transfer'; block: AddressBlock; pod: AddressBlockSpec['pod'] }
  | { type: 'delete'; block: AddressBlock }
  | { type: 'setPhase'; block: AddressBlock; phase: BlockPhase }
  /** Ask the API server itself, and call `confirmGone` if this pod or its node does not exist. */
  | { type: 'verify'; spec: AddressBlockSpec };

export interface Plan {
  actions: Action[];
  /** When a wait ends, if one is running. */
  againAt?: number;
  /** The uids of pods that need more blocks than a pod may have. */
  atLimit: string[];
}

/** Addresses that are taken. `object` is missing if the AddressBlock was deleted while a pod lists it. */
interface Claim extends HeldBlock {
  object?: AddressBlock;
}

function groupBy<Item>(items: Iterable<Item>, keyOf: (item: Item) => string): Map<string, Item[]> {
  const groups = new Map<string, Item[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return groups;
}

const placeOf = ({ proxy, node }: ForwardingPod | AddressBlockSpec): string =>
  `${proxy.namespace}/${proxy.name}/${node}`;

/** Every AddressBlock, and every block that a living pod still lists although its object is gone. */
export function claimsOf(view: Pick<View, 'blocks' | 'forwardingPods'>): Claim[] {
  const claims = new Map<string, Claim>();
  for (const object of view.blocks) {
    const { uid: id } = object.metadata;
    claims.set(id, {
      id,
      cidr: parseCidr(object.spec.cidr),
      pool: object.spec.pool,
      contested: false,
      object,
    });
  }
  for (const { id, cidr, pool } of view.forwardingPods.flatMap(({ ended, ledger }) =>
    ended ? [] : ledger.blocks,
  )) {
    if (!claims.has(id)) claims.set(id, { id, cidr: parseCidr(cidr), pool, contested: false });
  }
  for (const group of nest([...claims.values()], ({ cidr }) => cidr)) {
    for (const claim of group) claim.contested = group.length > 1;
  }
  return [...claims.values()];
}

export class BlockPlanner {
  /** By uid: `ended` is known to have stopped, and `gone` may run on for its grace period. */
  private confirmed = new Map<string, 'ended' | 'gone'>();
  /** When each wait began. One that a plan does not ask about is forgotten. */
  private waits = new Map<string, number>();

  constructor(private readonly coolDownMs: number) {}

  /** Called from the watch, since a pod may end and be deleted between two plans. */
  confirmEnded(uid: string): void {
    this.confirmed.set(uid, 'ended');
  }

  confirmGone(uid: string): void {
    if (!this.confirmed.has(uid)) this.confirmed.set(uid, 'gone');
  }

  plan(view: View, now: number): Plan {
    const round = new Round(view, now, this.coolDownMs, this.confirmed, this.waits);
    round.run();
    this.confirmed = round.confirmed;
    this.waits = round.waits;
    return round.plan;
  }
}

/** One call of `plan`. */
class Round {
  readonly plan: Plan = { actions: [], atLimit: [] };
  readonly confirmed = new Map<string, 'ended' | 'gone'>();
  readonly waits = new Map<string, number>();
  private readonly incoming = new Map<string, Cidr[]>();

  constructor(
    private readonly view: View,
    private readonly now: number,
    private readonly coolDownMs: number,
    private readonly earlierConfirmed: ReadonlyMap<string, 'ended' | 'gone'>,
    private readonly earlierWaits: ReadonlyMap<string, number>,
  ) {}

  run(): void {
    const { view } = this;
    const claims = claimsOf(view);
    const byPod = groupBy(claims, ({ object }) => object?.spec.pod.uid ?? '');
    for (const { pod } of view.forwardingPods.filter(({ ended }) => ended))
      this.confirmed.set(pod.uid, 'ended');
    const living = view.forwardingPods.filter(({ ended }) => !ended);
    const livingUids = new Set(living.map(({ pod }) => pod.uid));
    const successors = new Map(
      living.filter(({ terminating }) => !terminating).map((pod) => [placeOf(pod), pod]),
    );
    const inUse = new Set([...view.reports.values()].flatMap(({ blocks }) => blocks.map(({ id }) => id)));

    for (const [uid, held] of byPod) {
      const spec = held[0]?.object?.spec;
      if (!spec || livingUids.has(uid) || !view.watches(spec.proxy.namespace)) continue;
      const stopped = this.hasStopped(
        spec,
        held.some(({ id }) => inUse.has(id)),
      );
      if (stopped) for (const claim of held) this.handOver(claim, successors.get(placeOf(spec)));
    }

    const space = new AddressSpace(claims.map(({ cidr }) => cidr));
    // When a pool runs low, a pod's first block comes before another pod's second.
    for (const forwardingPod of living.sort((a, b) => a.ledger.blocks.length - b.ledger.blocks.length)) {
      if (isAtLeast(view.blocksVersion, forwardingPod.ledger.blocksVersion)) {
        this.planFor(forwardingPod, byPod.get(forwardingPod.pod.uid) ?? [], space);
      }
    }
  }

  /** Whether every plan of the last `durationMs` has asked about `key`. If not, it schedules another plan. */
  private waited(key: string, durationMs: number): boolean {
    const since = this.earlierWaits.get(key) ?? this.now;
    this.waits.set(key, since);
    if (this.now >= since + durationMs) return true;
    this.plan.againAt = Math.min(this.plan.againAt ?? Infinity, since + durationMs);
    return false;
  }

  /** Whether a pod that seems to be gone has certainly stopped. The cache may be stale, so it is not proof. */
  private hasStopped(spec: AddressBlockSpec, answering: boolean): boolean {
    const { uid, gracePeriodSeconds } = spec.pod;
    const state = this.confirmed.get(uid) ?? this.earlierConfirmed.get(uid);
    if (!state) {
      this.plan.actions.push({ type: 'verify', spec });
      return false;
    }
    this.confirmed.set(uid, state);
    return state === 'ended' || (!answering && this.waited(`grace ${uid}`, 1000 * gracePeriodSeconds));
  }

  /** The next pod of the same proxy on the same node takes the block over, so routes to it stay right. */
  private handOver({ object, cidr }: Claim, successor: ForwardingPod | undefined): void {
    if (!object) return;
    if (!successor || !this.view.hasNode(successor.node)) return this.coolDown(object);
    this.plan.actions.push({ type: 'transfer', block: object, pod: successor.pod });
    this.incoming.set(successor.pod.uid, [...(this.incoming.get(successor.pod.uid) ?? []), cidr]);
  }

  private coolDown(block: AddressBlock): void {
    const key = `cool ${block.metadata.uid} ${block.spec.pod.uid}`;
    if (this.waited(key, this.coolDownMs)) this.plan.actions.push({ type: 'delete', block });
    else this.setPhase(block, 'CoolingDown');
  }

  private setPhase(block: AddressBlock, phase: BlockPhase): void {
    if (block.status?.phase !== phase) this.plan.actions.push({ type: 'setPhase', block, phase });
  }

  private planFor(forwardingPod: ForwardingPod, held: Claim[], space: AddressSpace): void {
    const { ledger, node, proxy, pod, terminating } = forwardingPod;
    const listed = new Map(ledger.blocks.map((block) => [block.id, block]));
    for (const { id, object } of held) {
      if (object && ledger.retired.includes(id)) this.coolDown(object);
      else if (object && listed.has(id))
        this.setPhase(object, listed.get(id)?.draining ? 'Draining' : 'Active');
    }

    const report = this.view.reports.get(pod.uid);
    if (!report && !this.view.hasNode(node)) {
      const spec = held[0]?.object?.spec;
      if (!spec || !this.hasStopped(spec, false)) return;
      return this.assign(forwardingPod, { blocks: [], retired: held.map(({ id }) => id), clientCidrs: [] });
    }

    const pools = forwardingPod.pools
      .flatMap((name) => this.view.pools.get(name) ?? [])
      .filter((pool) => admits(pool, proxy.namespace));
    const incoming = this.incoming.get(pod.uid) ?? [];
    const { next, create, atLimit } = planPod(
      { ledger, held, incoming, pools, report, terminating },
      { space, longSpare: (id) => this.waited(`spare ${id}`, this.coolDownMs) },
    );
    if (atLimit) this.plan.atLimit.push(pod.uid);
    for (const { pool, cidr } of create) {
      const spec = { cidr: formatCidr(cidr), pool, node, proxy, pod };
      this.plan.actions.push({ type: 'create', name: blockName(cidr), spec });
    }
    // A pod's first ledger waits for its first blocks, which saves a write.
    if (ledger.revision > 0 || held.length > 0) this.assign(forwardingPod, next);
  }

  private assign(
    forwardingPod: ForwardingPod,
    next: Pick<Ledger, 'blocks' | 'retired' | 'clientCidrs'>,
  ): void {
    const { revision, blocksVersion, ...current } = forwardingPod.ledger;
    if (isDeepStrictEqual(current, next)) return;
    // If the ledger was lost, continue from the revision that the pod reports.
    const last = revision || (this.view.reports.get(forwardingPod.pod.uid)?.assignmentRevision ?? 0);
    const ledger = { revision: Math.max(last, 0) + 1, ...next, blocksVersion: this.view.blocksVersion };
    this.plan.actions.push({ type: 'assign', forwardingPod, ledger });
  }
}
