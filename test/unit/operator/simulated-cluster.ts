/**
 * A cluster in virtual time around the real block planner and the real lease allocator: an API server
 * with compare-and-swap, operators whose caches lag kind by kind, and pods that follow their assignment late.
 */
import {
  formatAddress,
  formatCidr,
  overlaps,
  parseAddress,
  parseCidr,
  type Cidr,
} from '../../../crds/address.js';
import type { AddressBlock, AddressPool } from '../../../crds/objects.js';
import type { PodStatus } from '../../../dataplane/contract/pod-contract.js';
import { LeaseAllocator, type Lease } from '../../../dataplane/proxy/control/leases/lease-allocator.js';
import { BlockPlanner, type Action } from '../../../operator/pools/block-planner.js';
import { type ForwardingPod, EMPTY_LEDGER, type Ledger } from '../../../operator/world/ledger.js';
import { judgePools, type Pool } from '../../../operator/world/pool-ranges.js';
import { ReservedTunnels } from './simulated-reservations.js';

export const COOL_DOWN_MS = 2000;
export const GRACE_SECONDS = 5;

/** mulberry32 */
export function generator(seed: number): () => number {
  return () => {
    let t = (seed = (seed + 0x6d2b79f5) | 0);
    t = Math.imul(t ^ (t >>> 15), t | 1);
    t ^= t + Math.imul(t ^ (t >>> 7), t | 61);
    return ((t ^ (t >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** What the API server holds. Every write makes a new one, so an old one is a stale cache. */
export interface Stored {
  version: number;
  blocks: AddressBlock[];
  pods: ForwardingPod[];
  pools: AddressPool[];
  nodes: string[];
  proxies: Record<string, string[]>;
}

/** A running proxy. Its assignment is the kubelet's file, which outlives a crash of the process. */
export class Process {
  allocator = new LeaseAllocator(1000);
  leases = new Set<Lease>();
  ledger: Ledger = EMPTY_LEDGER;
  /** When it is killed at the latest, once its object or its node is gone. */
  killedAt = Infinity;

  /** Left out of a version that knows no reservations. */
  reserved?: ReservedTunnels;

  constructor(
    readonly node: string,
    private readonly clock: () => number,
    outdated: boolean,
  ) {
    if (!outdated) this.reserved = new ReservedTunnels(this.allocator, clock);
  }

  crash(): void {
    this.allocator = new LeaseAllocator(1000);
    this.leases.clear();
    this.allocator.setBlocks(this.ledger.blocks);
    this.reserved &&= new ReservedTunnels(this.allocator, this.clock);
    this.reserved?.follow(this.ledger);
  }

  status(now: number): PodStatus {
    const idle = {
      version: '',
      ready: true,
      draining: false,
      configRevision: '',
      problems: [],
      connections: 0,
      tunnels: 0,
    };
    const reservations = this.reserved?.tunnels.tunnelMode.report();
    return {
      ...idle,
      reservations,
      assignmentRevision: this.ledger.revision,
      blocks: this.allocator.status(now),
    };
  }
}

export class Operator {
  readonly planner = new BlockPlanner(COOL_DOWN_MS);
  readonly reports = new Map<string, PodStatus>();
  readonly caches: Record<'blocks' | 'pods' | 'pools' | 'nodes' | 'proxies', Stored>;
  private judged?: { pools: AddressPool[]; nodes: string[]; result: Map<string, Pool> };

  constructor(listed: Stored) {
    this.caches = { blocks: listed, pods: listed, pools: listed, nodes: listed, proxies: listed };
  }

  plan(now: number): Action[] {
    const { blocks, pods, pools, nodes, proxies } = this.caches;
    if (this.judged?.pools !== pools.pools || this.judged.nodes !== nodes.nodes) {
      const addresses = nodes.nodes.map((node) => ({ node, address: parseAddress(node.split(' ')[0]!)! }));
      this.judged = { pools: pools.pools, nodes: nodes.nodes, result: judgePools(pools.pools, addresses) };
    }
    const view = {
      blocks: blocks.blocks,
      blocksVersion: String(blocks.version),
      forwardingPods: pods.pods.map((pod) => ({ ...pod, pools: proxies.proxies[pod.proxy.name] ?? [] })),
      pools: this.judged.result,
      hasNode: (name: string) => nodes.nodes.includes(name),
      watches: () => true,
      reports: this.reports,
    };
    return this.planner.plan(view, now).actions;
  }
}

export class SimulatedCluster {
  now = 0;
  stored: Stored = { version: 1, blocks: [], pods: [], pools: [], nodes: [], proxies: {} };
  /** By the pod's uid. */
  readonly processes = new Map<string, Process>();
  /** How often each kind of write succeeded, or lost its compare-and-swap. */
  readonly counts: Record<string, number> = {};
  private uids = 0;

  count(what: string): void {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  write(change: (version: string) => Partial<Stored>): void {
    const version = this.stored.version + 1;
    this.stored = { ...this.stored, ...change(String(version)), version };
  }

  metadata(name: string, resourceVersion: string) {
    return {
      name,
      uid: `uid-${this.uids++}`,
      resourceVersion,
      creationTimestamp: String(this.now).padStart(12, '0'),
    };
  }

  changePod(uid: string, change: Partial<ForwardingPod>): void {
    this.write((resourceVersion) => ({
      pods: this.stored.pods.map((pod) =>
        pod.pod.uid === uid ? { ...pod, ...change, resourceVersion } : pod,
      ),
    }));
  }

  startPod(proxy: string, node: string, outdated = false): void {
    this.write((resourceVersion) => {
      const { uid } = this.metadata('', resourceVersion);
      this.processes.set(uid, new Process(node, () => this.now, outdated));
      const identity = {
        node,
        proxy: { namespace: proxy, name: proxy },
        pod: { name: uid, uid, gracePeriodSeconds: GRACE_SECONDS },
      };
      const state = { resourceVersion, pools: [], ledger: EMPTY_LEDGER, terminating: false, ended: false };
      return { pods: [...this.stored.pods, { ...identity, ...state }] };
    });
  }

  /**
   * The one thing that the operator takes on trust: what Kubernetes has given up on stops within its
   * grace period.
   */
  doom(uid: string): void {
    const process = this.processes.get(uid);
    if (process) process.killedAt = Math.min(process.killedAt, this.now + 1000 * GRACE_SECONDS);
  }

  advance(ms: number): void {
    this.now += ms;
    for (const [uid, { killedAt }] of this.processes) if (killedAt <= this.now) this.processes.delete(uid);
  }

  /** What the block controller asks of the API server. */
  perform(action: Action, from: Operator): void {
    const { blocks, pods, nodes } = this.stored;
    if (action.type === 'verify') {
      const { pod, node } = action.spec;
      if (!pods.some((each) => each.pod.uid === pod.uid) || !nodes.includes(node))
        from.planner.confirmGone(pod.uid);
    } else if (action.type === 'create') {
      if (blocks.some(({ metadata }) => metadata.name === action.name)) return this.count('conflict');
      if (blocks.some(({ spec }) => overlaps(parseCidr(spec.cidr), parseCidr(action.spec.cidr))))
        this.count('overlapping create');
      this.write((version) => ({
        blocks: [...blocks, { metadata: this.metadata(action.name, version), spec: action.spec }],
      }));
    } else if (action.type === 'assign') {
      if (!pods.some(({ resourceVersion }) => resourceVersion === action.forwardingPod.resourceVersion))
        return this.count('conflict');
      this.changePod(action.forwardingPod.pod.uid, { ledger: action.ledger });
    } else {
      if (!blocks.includes(action.block)) return this.count('conflict');
      const { metadata, spec, status } = action.block;
      const changed = (resourceVersion: string): AddressBlock => ({
        metadata: { ...metadata, resourceVersion },
        spec: action.type === 'transfer' ? { ...spec, pod: action.pod, sharedWith: action.sharedWith } : spec,
        status: action.type === 'setPhase' ? { phase: action.phase } : status,
      });
      const others = blocks.filter((block) => block !== action.block);
      this.write((version) => ({
        blocks: action.type === 'delete' ? others : [...others, changed(version)],
      }));
    }
    this.count(action.type);
  }

  /** The kubelet writes the pod's assignment. */
  deliver(uid: string): void {
    const [process, pod] = [this.processes.get(uid), this.stored.pods.find((each) => each.pod.uid === uid)];
    if (!process || !pod || process.ledger === pod.ledger) return;
    process.ledger = pod.ledger;
    const [revoked] = process.allocator.setBlocks(pod.ledger.blocks);
    if (revoked) throw new Error(`${uid} lost the live lease ${formatCidr(revoked.cidr)}`);
    this.checkOpenBlocks();
    process.reserved?.follow(pod.ledger);
    if (process.reserved?.superseded) this.count('superseded');
    for (const { state } of pod.ledger.reservations ?? []) this.count(state);
    this.checkIdentities();
  }

  /** Every address and network that is held. One with no identity has an ordinary client's lease. */
  holdings(): { uid: string; identity?: string; cidr: Cidr }[] {
    return [...this.processes].flatMap(([uid, { leases, reserved }]) => [
      ...[...leases].map(({ cidr }) => ({ uid, cidr })),
      ...(reserved?.held ?? []).map(({ identity, cidr, reserved }) => ({
        uid,
        cidr,
        identity: reserved ? identity : undefined,
      })),
    ]);
  }

  /** Also stronger than comparing leases: no pod is even able to give a reserved range to another identity. */
  checkIdentities(): void {
    const holdings = this.holdings();
    const usable = [...this.processes].flatMap(([uid, { ledger, reserved }]) =>
      (reserved ? (ledger.reservations ?? []) : [])
        .filter(({ state }) => state === 'active')
        .map(({ identity, cidr }) => ({ uid, identity, cidr })),
    );
    const reserved = [...usable, ...holdings.filter(({ identity }) => identity)];
    for (const a of reserved) {
      const b = [...usable, ...holdings].find(
        ({ identity, cidr }) => identity !== a.identity && overlaps(a.cidr, cidr),
      );
      if (b)
        throw new Error(
          `${formatCidr(a.cidr)} is for ${a.identity} on ${a.uid}, and for ${b.identity} on ${b.uid}`,
        );
    }
  }

  lease(uid: string, version: 4 | 6, hostBits: number): boolean {
    const process = this.processes.get(uid)!;
    const lease = process.allocator.lease('client', version, (version === 4 ? 32 : 128) - hostBits, this.now);
    if (!lease) return false;
    for (const [other, { leases }] of this.processes) {
      for (const { cidr } of leases) {
        if (overlaps(cidr, lease.cidr))
          throw new Error(`${formatAddress(lease.cidr)} is leased by both ${uid} and ${other}`);
      }
    }
    process.leases.add(lease);
    this.count('lease');
    this.checkIdentities();
    return true;
  }

  /** Stronger than comparing leases: no two running pods are even able to hold the same address. */
  private checkOpenBlocks(): void {
    const usable = [...this.processes].flatMap(([uid, process]) =>
      process.allocator
        .status(this.now)
        .filter(({ draining, leased }) => !draining || leased !== '0')
        .map(({ cidr }) => ({ uid, cidr: parseCidr(cidr) })),
    );
    for (const [i, a] of usable.entries()) {
      const b = usable.slice(i + 1).find(({ cidr }) => overlaps(a.cidr, cidr));
      if (b)
        throw new Error(
          `${a.uid} can lease ${formatCidr(a.cidr)} while ${b.uid} can lease ${formatCidr(b.cidr)}`,
        );
    }
  }
}
