/**
 * Runs a proxy that shares its port with the one before it and the one after (`rollout.strategy: Handover`).
 *
 * group.ts has found the others and the sockets. The constructor starts to hear them. Once the proxy has started,
 * `run` follows succession.ts, which says who is in charge, and course.ts, which says when to drain and to exit.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { milliseconds } from '../../../../crds/fields.js';
import { rolloutOf } from '../../../../crds/rollout.js';
import type { AdminServer } from '../../../contract/admin-server.js';
import { addon } from '../../../io/addon.js';
import type { Log } from '../../../telemetry/log.js';
import type { SharedBlocks } from '../leases/shared-blocks.js';
import { deviceName } from '../network/network.js';
import type { RunningProxy } from '../running-proxy.js';
import { answerPassedOn, routeAdminRequests } from './admin-routing.js';
import { CoursePlanner, SETTLE_MS } from './course.js';
import { ALL_BANKS, type Group } from './group.js';
import type { Origin } from './origin.js';
import type { Notice, Peer } from './peer.js';
import { type Member, Succession } from './succession.js';

const POLL_MS = 50;
/** A member that is frozen has already written what it holds, and must not keep the port from being served. */
const SYNC_TIMEOUT_MS = 5000;

const bankBits = (members: Member[]): number => members.reduce((bits, { bank }) => bits | (1 << bank), 0);

export class Handover {
  private readonly succession: Succession;
  private readonly blocks: SharedBlocks;
  private readonly planner = new CoursePlanner();
  /** The banks that this process has just taken the port from. */
  private settling = 0;
  private settleTimer?: NodeJS.Timeout;
  private evicted = false;
  private running = false;
  private wake?: () => void;

  constructor(
    private readonly group: Group,
    private readonly proxy: RunningProxy,
    private readonly admin: AdminServer,
    private readonly origin: Origin,
    private readonly log: Log,
  ) {
    const { bank, founder } = group;
    const role = { leasing: founder, accepting: founder, hasAccepted: founder };
    group.self = { ...origin.member, ...role, bank, ready: false, stopping: false };
    this.succession = new Succession(group.self, {
      others: () => group.others,
      announce: (member) => this.tellAll({ type: 'member', member: (group.self = member) }),
      setLock: (held) => addon.setLock(group.sockets.lock, held),
      takeLeases: () => this.hearAll().then(() => this.blocks.takeCharge()),
      giveLeases: () => this.giveLeases(),
      setAccepting: (accepting) => this.setAccepting(accepting),
    });
    const name = `${proxy.config.namespace}/${proxy.config.name}`;
    this.blocks = proxy.ip.share({
      devices: [...new Set([bank, ...ALL_BANKS])].map((each) => deviceName(name, proxy.listen, each)),
      leasing: founder,
      tell: (news) => this.tellAll({ type: 'leases', news }),
    });
    proxy.supervisor.setAccepting(founder);
    routeAdminRequests(admin, () => this.succession.self, group.peers);
    group.onPeer = (peer) => this.meet(peer);
    for (const peer of group.peers) this.meet(peer);
    this.steer();
  }

  /** Resolves with the admin port. A successor answers there through its predecessor until it is in charge. */
  async openAdmin(): Promise<number> {
    await this.admin.ready();
    this.serveAdmin(this.group.founder);
    return this.group.sockets.adminPort;
  }

  /** Resolves when the process should exit. */
  async run(stopping: Promise<void>, hurry: AbortSignal): Promise<void> {
    const { succession, proxy, group } = this;
    this.running = true;
    if (group.founder) this.origin.tookOver();
    void stopping.then(() => (succession.update({ stopping: true }), this.onChange()));
    while (!hurry.aborted && !this.evicted) {
      if (!succession.self.ready && proxy.forwarding) succession.update({ ready: true });
      await succession.advance();
      const { self } = succession;
      const { spec } = proxy.config;
      const course = this.planner.next(
        {
          self,
          others: group.others,
          tunnels: proxy.registry.tunnels.size,
          shutdownDelayMs: milliseconds(rolloutOf(spec).shutdownDelay),
          drainTimeoutMs: milliseconds(spec.drainTimeout),
        },
        performance.now(),
      );
      if (!course) break;
      proxy.setCourse(course);
      if (course.goingAway) this.blocks.leases.releaseSpare();
      const alone = self.ready && self.leasing && !self.stopping && group.peers.size === 0;
      await (alone ? new Promise<void>((resolve) => (this.wake = resolve)) : sleep(POLL_MS));
    }
    this.running = false;
  }

  /** Call it last: the others take it to mean that this process's addresses are free. */
  close(): void {
    clearTimeout(this.settleTimer);
    this.group.close();
    this.serveAdmin(false);
    this.admin.server.closeAllConnections();
  }

  private meet(peer: Peer): void {
    peer.tell({ type: 'member', member: this.succession.self });
    peer.tell({ type: 'leases', news: this.blocks.leases.holdings() });
    void peer.follow({
      onNotice: (from, notice) => this.hear(from, notice),
      onRequest: (request) => answerPassedOn(this.admin, request),
      onClose: (from) => this.part(from),
    });
  }

  private hear(peer: Peer, notice: Notice): void {
    if (notice.type === 'leases') return this.blocks.leases.hear(peer, notice.news);
    if (notice.type === 'member') peer.member = notice.member;
    if (notice.type === 'make-room') {
      this.log.warn('ending the drain early, since a newer process needs the sockets of this one');
      this.evicted = true;
    }
    this.onChange();
  }

  private part(peer: Peer): void {
    this.group.peers.delete(peer);
    this.blocks.leases.forget(peer);
    if (peer.member?.hasAccepted && peer.member.accepting && !peer.member.stopping) {
      this.planner.successorCrashed(performance.now());
    }
    this.onChange();
  }

  private onChange(): void {
    this.steer();
    this.wake?.();
    if (this.running) void this.succession.advance();
  }

  private tellAll(notice: Notice): void {
    for (const peer of this.group.peers) peer.tell(notice);
  }

  private async hearAll(): Promise<void> {
    await Promise.all([...this.group.peers].map((peer) => peer.ask(SYNC_TIMEOUT_MS)));
  }

  private async giveLeases(): Promise<void> {
    await this.blocks.standBy();
    await this.hearAll();
  }

  private setAccepting(accepting: boolean): void {
    this.proxy.supervisor.setAccepting(accepting);
    this.serveAdmin(accepting);
    if (accepting) this.takeNewClients();
    this.log.info(
      { others: this.group.peers.size },
      accepting ? 'took over the port' : 'handed over the port',
    );
  }

  private takeNewClients(): void {
    this.origin.tookOver();
    this.settling = bankBits(this.group.others.filter(({ accepting }) => accepting));
    clearTimeout(this.settleTimer);
    this.settleTimer = setTimeout(() => ((this.settling = 0), this.steer()), SETTLE_MS);
    this.steer();
  }

  private serveAdmin(on: boolean): void {
    const { server } = this.admin;
    if (on && !server.listening) server.listen({ fd: addon.duplicateFd(this.group.sockets.admin) });
    else if (!on && server.listening) server.close();
  }

  /** A member that has never accepted has no connections, so the packets of its bank are a dead one's. */
  private steer(): void {
    const { bank, sockets, others } = this.group;
    const banks = bankBits(others.filter(({ hasAccepted }) => hasAccepted));
    addon.setQuicBanks(bank, banks);
    if (!this.succession.self.leasing) return;
    addon.steerQuic(sockets.quic[0]!, sockets.tcp.length, bank, banks, this.settling & banks);
  }
}
