/**
 * CONNECT-IP on the main thread: leases addresses to tunnels, has the node route them, and tells every worker
 * which tunnel each address belongs to.
 *
 * `configure` comes first, and again with each change. For a request, admission calls `parse` and then `open`.
 * `handle` takes the tunnel's later requests for addresses, and `close` gives its leases back.
 */
import type { X509Certificate } from 'node:crypto';
import { parseCidr, type Address, type Cidr } from '../../../../crds/address.js';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import { AddressSet } from '../../../base/address-set.js';
import type { ConnIdItem, LeaseItem } from '../../../contract/admin-api.js';
import type { EndingName } from '../../../contract/endings.js';
import type { AssignedBlock, Assignment, PodStatus } from '../../../contract/pod-contract.js';
import type { TargetPolicy } from '../../../policy/target-policy.js';
import type { Log } from '../../../telemetry/log.js';
import type { RequestHead } from '../../../wire/http-message.js';
import type { Endpoint } from '../../../wire/packet.js';
import type { ConnectionInfo, IpToMain, IpToWorker } from '../../messages.js';
import { NodeNat } from '../network/nat.js';
import { deviceName, NodeNetwork } from '../network/network.js';
import type { SourceAddresses } from '../network/source-addresses.js';
import { parseIpRequest, type IpRequest } from '../requests/ip-request.js';
import { namesProxy } from '../requests/proxy-names.js';
import { Refused, unavailable } from '../requests/refusal.js';
import { IpTunnels, type Opened } from './ip-tunnels.js';
import { LeaseBook, type LeaseHolder } from './lease-book.js';
import { leaseLog } from './lease-log.js';
import { retiredBlocks } from './retired-blocks.js';
import { type Membership, SharedBlocks } from './shared-blocks.js';
import { OVERLAP_MS } from './tunnel-mode-leases.js';

export interface IpControlOptions {
  readonly workers: number;
  readonly policy: TargetPolicy;
  /** Where the beginning and the end of each lease are written. */
  readonly leaseLog?: Log;
  /** It changes only together with the policy or the configuration. */
  readonly sources: SourceAddresses;
  send(worker: number, message: IpToWorker): void;
  closeTunnel(tunnel: number, reason: EndingName): void;
  /** All the blocks that have left the pools and still have leases. */
  onRetiredBlocks(cidrs: Cidr[]): void;
  log(level: 'info' | 'warn', message: string): void;
}

export interface IpConfig {
  /** With the namespace. It and `listen` tell this proxy from the others on its node. */
  readonly name: string;
  readonly listen: Endpoint;
  readonly spec: MasqueProxySpec;
  readonly certificates: readonly X509Certificate[];
}

export interface AddressCount {
  readonly pool: string;
  readonly family: 'ipv4' | 'ipv6';
  leased: number;
  available: number;
}

const NO_RESERVATIONS = Object.freeze([]);

export class IpControl {
  private readonly book = new LeaseBook();
  private readonly tunnels: IpTunnels;
  private config?: IpConfig;
  private assignment: Assignment = { revision: 0, blocks: [], clientCidrs: [] };
  /** Ranges that an edit took out of the pools while they had leases. See retired-blocks.ts. */
  private retired: AssignedBlock[] = [];
  /** How many leases had outlasted their reservations when the node was last told. */
  private outlasting = 0;
  /** Only once the proxy has a pool: without one it needs no privilege. */
  private node?: NodeNetwork;
  private shared?: SharedBlocks;

  constructor(private readonly options: IpControlOptions) {
    this.tunnels = new IpTunnels(this.book, {
      send: options.send,
      broadcast: (message) => this.broadcast(() => message),
      end: (...how) => this.end(...how),
    });
    this.tunnels.reservations.onUse = (cidr, inUse) => this.node?.claimed.set(cidr, inUse);
    if (options.leaseLog)
      this.book.listeners.push(leaseLog(options.leaseLog, () => this.config?.spec.accessLog === 'Full'));
    options.policy.onChange(() => void this.apply());
  }

  /** Before `configure`, in a process that can hand over. */
  share(membership: Membership): SharedBlocks {
    return (this.shared = new SharedBlocks(this.book, membership, {
      isBlock: (cidr) => this.node?.routed.has(cidr) ?? false,
      refresh: () => (this.offerBlocks(), this.apply()),
      onMoved: (lease) => {
        for (const { tunnel, device } of [...this.book.uses.get(lease)!.holders]) {
          this.close(tunnel);
          // The lease is kept for its identity for far longer than the overlap, however soon it ends over there.
          this.end(tunnel, 'address_taken', device ? OVERLAP_MS : 0);
        }
      },
      warn: (message) => this.options.log('warn', message),
    }));
  }

  /** Resolves once the node has been set up, or has shown why it cannot be. */
  async configure(config: IpConfig, assignment: Assignment): Promise<void> {
    this.config = config;
    const previous = this.blocks;
    this.assignment = assignment;
    this.tunnels.reservations.set(assignment.reservations ?? NO_RESERVATIONS);
    this.setRetired(this.ownsPools ? retiredBlocks(this.book.uses.keys(), previous, assignment.blocks) : []);
    if (config.spec.addressPools.length > 0 || assignment.blocks.length > 0) {
      const device = this.shared?.devices[0] ?? deviceName(config.name, config.listen);
      if (!this.node)
        this.tunnels.useNat(
          new NodeNat(device, () => this.options.policy.snapshot.clusterCidrs ?? [], this.options.sources),
        );
      this.node ??= new NodeNetwork(device, config.listen.port, this.options.workers, config.spec.offload, {
        onDevice: (fds) => this.broadcast((worker) => ({ type: 'device', fd: fds[worker]! })),
        onRoutes: () => this.offerBlocks(),
        log: this.options.log,
      });
    }
    // With an operator, a withdrawn block may go to another pod, so its leases must end now. Without one, they
    // can wait until the new blocks are routed.
    if (this.ownsPools) this.withhold();
    else this.offerBlocks();
    await this.apply();
  }

  workerStarted(worker: number): void {
    if (!this.node) return;
    const fd = this.node.queues[worker];
    this.options.send(worker, { type: 'reset', mappings: this.tunnels.mappings() });
    if (fd !== undefined) this.options.send(worker, { type: 'device', fd });
  }

  handle(message: IpToMain): void {
    if (message.type === 'address-request') return this.tunnels.tunnelMode.requestAddresses(message);
    if (message.type === 'routes') return this.tunnels.tunnelMode.advertise(message.tunnel, message.routes);
    this.options.log('warn', message.message);
    void this.node?.sync();
  }

  /** `variables` are those of the URI template, decoded. Throws a `Refused`. */
  parse(
    head: RequestHead,
    variables: Readonly<Record<string, string | undefined>> | undefined,
    connection: ConnectionInfo,
  ): IpRequest {
    const { config } = this;
    if (!this.node || !config) {
      throw new Refused(
        501,
        'proxy_configuration_error',
        'CONNECT-IP is off: this proxy has no address pool',
      );
    }
    const self = {
      hostnames: config.spec.hostnames,
      certificates: config.certificates,
      local: connection.local,
    };
    return parseIpRequest(head, variables ?? {}, namesProxy(self));
  }

  /** `resolved` are the addresses of `request.host`. Throws a `Refused`. */
  open(request: IpRequest, { resolved, ...holder }: LeaseHolder & { resolved: readonly Address[] }): Opened {
    const fatal = this.node?.problems.find((problem) => problem.fatal);
    if (fatal) throw unavailable(`this node cannot forward IP packets: ${fatal.reason}`);
    const filter = this.options.policy.filterFor(holder.principal, request.host);
    return this.tunnels.open(request, holder, resolved, filter);
  }

  close(tunnel: number): void {
    this.tunnels.close(tunnel);
    // An address that has outlasted its reservation is free now.
    if (this.tunnels.reservations.outlastingCount < this.outlasting) void this.apply();
    const inUse = this.retired.filter(({ cidr }) => this.book.leaseAt(parseCidr(cidr)));
    if (inUse.length === this.retired.length) return;
    this.setRetired(inUse);
    void this.apply();
  }

  leases(): Iterable<LeaseItem> {
    return this.tunnels.leases();
  }

  connIds(): Iterable<ConnIdItem> {
    return this.tunnels.connIds();
  }

  get leaseCount(): number {
    return this.book.uses.size;
  }

  get connIdCount(): number {
    return this.tunnels.connIdCount;
  }

  get ready(): boolean {
    const { node } = this;
    if (!node || this.config?.spec.addressPools.length === 0) return true;
    return node.routed.size > 0 && !node.problems.some(({ fatal }) => fatal);
  }

  status(): Pick<PodStatus, 'blocks' | 'reservations' | 'problems' | 'assignmentRevision'> {
    const leased = new Map(
      this.book.allocator.status(this.book.now()).map((block) => [block.id, block.leased]),
    );
    return {
      assignmentRevision: this.assignment.revision,
      blocks: this.blocks.map((block) => ({ ...block, leased: leased.get(block.id) ?? '0' })),
      reservations: this.tunnels.tunnelMode.report(),
      problems: this.node?.problems ?? [],
    };
  }

  /** Addresses that are kept for a client that may return count as available: they are given up at need. */
  addressCounts(): AddressCount[] {
    const counts = new Map<string, AddressCount>();
    for (const { assigned, size, live } of this.book.allocator.occupancy()) {
      const family = assigned.cidr.includes(':') ? 'ipv6' : 'ipv4';
      const key = `${assigned.pool} ${family}`;
      const count = counts.get(key) ?? { pool: assigned.pool, family, leased: 0, available: 0 };
      count.leased += Number(live);
      if (!assigned.draining) count.available += Number(size - live);
      counts.set(key, count);
    }
    return [...counts.values()];
  }

  async stop(): Promise<void> {
    await this.node?.stop();
  }

  /** An operator numbers its assignments from 1. Without one, the blocks are the pools of the manifests. */
  private get ownsPools(): boolean {
    return this.assignment.revision === 0;
  }

  private get blocks(): AssignedBlock[] {
    return [...this.assignment.blocks, ...this.retired];
  }

  private async apply(): Promise<void> {
    const { policy, sources } = this.options;
    const { ranges: reserved, outlastingCount } = this.tunnels.reservations;
    this.outlasting = outlastingCount;
    await this.node?.sync({
      blocks: this.blocks,
      reserved,
      policy: policy.snapshot,
      sources: sources.held,
      siblings: this.shared,
    });
  }

  /** A block is withdrawn at once, and offered only when the node routes it. */
  private offerBlocks(): void {
    const pools = this.assignment.clientCidrs.map(parseCidr);
    const routed = this.blocks.filter(({ cidr }) => this.node?.routed.has(cidr));
    for (const { tunnel } of this.book.setBlocks(routed, pools, this.ownsPools)) {
      this.tunnels.close(tunnel);
      this.options.closeTunnel(tunnel, 'address_withdrawn');
    }
    this.withhold();
    this.tunnels.reservations.forwarded = this.node?.reservable ?? AddressSet.NONE;
    this.tunnels.tunnelMode.reviewClaims(this.assignment.superseded);
  }

  private withhold(): void {
    const reserved = this.tunnels.reservations.ranges.map(({ cidr }) => cidr);
    const unusable = [...(this.node?.unusable ?? []), ...reserved];
    this.book.allocator.withhold(unusable);
    const heldElsewhere = this.shared?.leases.settleAll() ?? [];
    if (heldElsewhere.length > 0) this.book.allocator.withhold([...unusable, ...heldElsewhere]);
  }

  private end(tunnel: number, ending: EndingName, afterMs = 0): void {
    if (afterMs > 0) setTimeout(() => this.options.closeTunnel(tunnel, ending), afterMs).unref();
    else this.options.closeTunnel(tunnel, ending);
  }

  private setRetired(blocks: AssignedBlock[]): void {
    this.retired = blocks;
    this.options.onRetiredBlocks(blocks.map(({ cidr }) => parseCidr(cidr)));
  }

  private broadcast(message: (worker: number) => IpToWorker): void {
    for (let worker = 0; worker < this.options.workers; worker++) this.options.send(worker, message(worker));
  }
}
