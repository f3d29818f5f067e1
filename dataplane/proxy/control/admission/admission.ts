/**
 * Decides each request that a worker reports. The dispatcher calls `admit`, on the main thread:
 *
 *   intent -> credential -> limits -> DNS -> policy (or a lease) -> grant
 *
 * Any step may throw `Refused`. Only the credential and DNS are waited for. The limits are checked again after
 * them, in the same turn of the event loop as the grant, so two requests cannot both take the last free slot.
 * A granted tunnel is in registry.ts until it ends, and revocation.ts closes it if it loses its right.
 */
import { X509Certificate } from 'node:crypto';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import type { Explanation, Question } from '../../../contract/explanation.js';
import type { Principal } from '../../../policy/principal.js';
import { unmap } from '../../../policy/wrapped-address.js';
import type { ConnectionCounts } from '../../../telemetry/connection-counts.js';
import { limitCounter } from '../../../telemetry/counters.js';
import type { Denial } from '../../denied-packets.js';
import type { Grant } from '../../grant.js';
import type { ToMain } from '../../messages.js';
import { type ProxyConfig, servedPairs } from '../config/proxy-config.js';
import { type Authenticator, failedSignIns } from '../credentials/authenticator.js';
import type { Credential } from '../credentials/credential.js';
import type { IpControl } from '../leases/control.js';
import { sourceToward } from '../network/addresses.js';
import {
  compileTemplates,
  type Intent,
  type IpIntent,
  parseIntent,
  type Templates,
} from '../requests/intent.js';
import { namesProxy } from '../requests/proxy-names.js';
import { answerPvd, asksForPvd } from '../requests/pvd.js';
import { overLimit, Refused, unavailable } from '../requests/refusal.js';
import type { WorkerHandle } from '../supervisor/supervisor.js';
import type { AccessLog, Attempt } from './access-log.js';
import { Entitlements } from './entitlements.js';
import { decideIp } from './ip-decision.js';
import { explain } from './explain.js';
import { addressesOf } from './lookup.js';
import type { Plan } from './plan.js';
import { portBudget } from './port-shares.js';
import type { Pressure } from './pressure.js';
import type { ConnectionRecord } from './registry.js';
import type { NameResolver } from './resolver.js';
import { RuleDecisions } from './rule-decisions.js';
import { type BoundRules, compileBoundRules, type SocketPlanParts, SocketPlans } from './socket-plans.js';

/** A PvD needs no credentials, and each answer waits in memory until its client reads it. */
export const MAX_PVD_ANSWERS_PER_CONNECTION = 16;

const tooManyPvdAnswers = limitCounter('pvd_answers');

export type Request = Extract<ToMain, { type: 'request' }>;

/** All that admission takes from one version of the configuration. */
export interface Rules {
  readonly templates: Templates;
  readonly authenticator: Authenticator;
  readonly entitlements: Entitlements;
  /** Left out while bound UDP is off. */
  readonly bound?: BoundRules;
  readonly spec: MasqueProxySpec;
  readonly certificates: readonly X509Certificate[];
}

export function compileAdmissionRules(config: ProxyConfig, authenticator: Authenticator): Rules {
  const { spec } = config;
  return {
    templates: compileTemplates(spec.templates),
    authenticator,
    entitlements: new Entitlements(spec),
    bound: compileBoundRules(spec.boundUDP),
    spec,
    certificates: servedPairs(config).map(({ cert }) => new X509Certificate(cert)),
  };
}

export interface AdmissionParts extends SocketPlanParts {
  readonly resolver: NameResolver;
  readonly ip: Pick<IpControl, 'parse' | 'open'>;
  readonly pressure: Pressure;
  readonly connectionCounts: ConnectionCounts;
  readonly accessLog: AccessLog;
}

export class Admission {
  draining = false;
  readonly decisions = new RuleDecisions();
  private readonly sockets: SocketPlans;

  constructor(
    private readonly parts: AdmissionParts,
    public rules: Rules,
  ) {
    this.sockets = new SocketPlans(parts);
  }

  /** For each of UDP and TCP. */
  get portBudget(): number {
    return portBudget(this.sockets.ports);
  }

  get descriptorsInUse(): number {
    const { registry, resolver, connectionCounts } = this.parts;
    return (
      registry.sockets.udp + registry.sockets.tcp + connectionCounts.count('sockets') + resolver.inProgress
    );
  }

  explain(question: Question): Promise<Explanation> {
    const { spec, entitlements } = this.rules;
    return explain({ ...this.parts, auth: spec.auth, entitlements }, question);
  }

  /** Counts and logs what a worker's IP tunnels have denied. */
  packetsDenied(denials: readonly Denial[]): void {
    const { registry, accessLog } = this.parts;
    for (const { rule, count, example } of denials) {
      this.decisions.add({ allow: false, rule }, count);
      if (example) accessLog.deniedPackets(example, rule, count, registry.tunnels.get(example.tunnel));
    }
  }

  /** Answers with one `granted`, `answered` or `refused`, and never rejects. */
  async admit(worker: WorkerHandle, request: Request): Promise<void> {
    const { registry, accessLog } = this.parts;
    const connection = registry.connectionOf(worker, request.connection);
    const attempt: Attempt = {};
    try {
      if (asksForPvd(request.head)) return this.sendPvd(request, connection);
      // Rules that changed while the request waited may have revoked it, so it starts over.
      while (!(await this.tryToGrant(request, connection, attempt))) continue;
    } catch (error) {
      if (!(error instanceof Refused))
        accessLog.notice('error', { err: error }, 'admitting a request failed');
      const { refusal } =
        error instanceof Refused
          ? error
          : new Refused(500, 'proxy_internal_error', 'see the log of the proxy');
      accessLog.refused(connection, attempt, refusal);
      worker.post({ type: 'refused', request: request.request, refusal });
    }
  }

  private sendPvd({ request, head, connection: { local } }: Request, connection: ConnectionRecord): void {
    const { spec, certificates } = this.rules;
    const answer = answerPvd(
      head,
      spec,
      namesProxy({ hostnames: spec.hostnames, certificates, local }),
      Date.now(),
    );
    if (++connection.pvdAnswers > MAX_PVD_ANSWERS_PER_CONNECTION)
      throw overLimit(tooManyPvdAnswers, 'this connection has fetched the PvD too often');
    this.parts.accessLog.answeredPvd(connection);
    connection.worker.post({ type: 'answered', request, ...answer });
  }

  private async tryToGrant(
    request: Request,
    connection: ConnectionRecord,
    attempt: Attempt,
  ): Promise<boolean> {
    const { rules } = this;
    const { registry, resolver } = this.parts;
    const intent = parseIntent(request.head, rules.templates);
    const { fields } = request.head;
    const chain = request.connection.clientCertificates;
    const credential = await (intent.kind === 'http'
      ? rules.authenticator.authenticateForwarded(fields, chain)
      : rules.authenticator.authenticate(fields, chain));
    const { principal } = credential;
    attempt.identity = principal.name;
    if (rules.entitlements.blocks(principal)) {
      failedSignIns.blocked.add();
      throw new Refused(403, 'http_request_denied', 'this identity is blocked');
    }
    const plan = this.plan(intent, request, connection, credential);
    attempt.target = plan.label;

    let name: string | undefined;
    let addresses = typeof plan.host === 'object' ? [unmap(plan.host)] : [];
    if (typeof plan.host === 'string') {
      this.checkRoom(principal, connection);
      const resolution = await resolver.resolve(plan.host, connection, principal.name, (partial) =>
        addressesOf(partial).some((address) => plan.suffices(partial.name, address)),
      );
      // Rules see the name with its search domain, so that a short name does not slip past one.
      name = resolution.name;
      addresses = addressesOf(resolution);
    }
    if (rules !== this.rules) return false;
    this.checkRoom(principal, connection);

    const decision = plan.decide(name, addresses);
    if (decision) this.decisions.add(decision);
    const rule = decision?.rule;
    // A refusal for any other cause must not seem to come from the rule.
    if (decision?.allow === false) attempt.rule = rule;
    const id = registry.nextId();
    const { grant: own, target, addresses: allowed } = plan.open(id, name, addresses);
    const priority = rules.entitlements.priorityOf(target);
    const { label } = plan;
    const tunnel = registry.add({
      id,
      kind: own.kind,
      connection,
      credential,
      label,
      rule,
      priority,
      target,
      addresses: allowed,
    });
    tunnel.bandwidth = rules.entitlements.bandwidthOf(principal, registry.usageOf(principal.name)!);
    const { slot, bandwidth } = tunnel;
    const grant: Grant = { ...own, tunnel: id, slot, principal, draft: intent.draft, priority, bandwidth };
    connection.worker.post({ type: 'granted', request: request.request, grant });
    return true;
  }

  private checkRoom(principal: Principal, connection: ConnectionRecord): void {
    const { registry, pressure } = this.parts;
    if (this.draining) throw unavailable('the proxy is draining; connect to another');
    // Its worker may be dead, and would then never report the end of the tunnel.
    // The status is never sent. As 503 it would let a client that hangs up raise MasqueRefusingTunnels.
    if (connection.closed)
      throw new Refused(499, 'http_request_error', 'the connection closed before the answer');
    this.rules.entitlements.checkRoom(registry, principal, connection);
    const inUse = this.descriptorsInUse;
    pressure.check(inUse);
    const usage = registry.usageOf(principal.name);
    // Its QUIC connections are counted too, though they take no descriptor. That only lowers its share a little.
    if (usage) pressure.checkShare(inUse, usage.udp + usage.tcp + usage.connections);
  }

  private plan(intent: Intent, request: Request, connection: ConnectionRecord, credential: Credential): Plan {
    const { principal } = credential;
    const { authenticator, bound } = this.rules;
    if (intent.kind === 'ip') return this.planIp(intent, request, connection, credential);
    if (intent.kind === 'bound')
      return this.sockets.bound(intent, principal, request.connection.local, bound);
    return this.sockets.dialled(intent, principal, authenticator.ownHeader);
  }

  private planIp(
    { variables }: IpIntent,
    { head, connection: info, streamId }: Request,
    { worker }: ConnectionRecord,
    { principal, kind }: Credential,
  ): Plan {
    const { ip, policy } = this.parts;
    const { authenticator, entitlements } = this.rules;
    const request = ip.parse(head, variables, info);
    if (request.mode === 'tunnel' && kind === 'anonymous') {
      throw authenticator.challenge(head.fields, 'an IP tunnel needs credentials');
    }
    const open: Plan['open'] = (tunnel, host, resolved) => {
      const leaseLimit = entitlements.limitsOf(principal).leases;
      const { grant, address } = ip.open(
        { ...request, host },
        { tunnel, worker: worker.index, connection: info.id, streamId, principal, resolved, leaseLimit },
      );
      const { protocol, port } = request;
      return { grant, addresses: [], target: { principal, host, address, protocol, port } };
    };
    const suffices: Plan['suffices'] = (host, address) => {
      const { version = address.version, protocol, port } = request;
      if (version !== address.version || !sourceToward(address)) return false;
      // Without a protocol and a port the policy has no verdict yet: it judges each packet.
      return !protocol || !port || policy.allows({ principal, host, address, protocol, port });
    };
    const decide: Plan['decide'] = (host, resolved) =>
      decideIp(policy.filterFor(principal, host), request, resolved);
    return { label: request.target, host: request.host?.toLowerCase(), suffices, decide, open };
  }
}
