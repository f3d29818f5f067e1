/**
 * Decides each request that a worker reports. The dispatcher calls `admit`, on the main thread:
 *
 *   intent -> credential -> limits -> DNS -> policy (or a lease) -> grant
 *
 * Any step may throw `Refused`. Only the credential and DNS are waited for. The limits are checked again after
 * them, in the same turn of the event loop as the grant, so two requests cannot both take the last free slot.
 * A granted tunnel is in registry.ts until it ends, and revocation.ts closes it if it loses its right.
 */
import { type Address, formatAddress, parseAddress } from '../../../../crds/address.js';
import { PROTOCOL_NUMBERS } from '../../../../crds/fields.js';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import type { Principal } from '../../../policy/principal.js';
import type { Target } from '../../../policy/selector.js';
import type { TargetPolicy } from '../../../policy/target-policy.js';
import { unmap } from '../../../policy/wrapped-address.js';
import type { ConnectionCounts } from '../../../telemetry/connection-counts.js';
import type { IpGrant, Grant, SocketGrant } from '../../grant.js';
import type { ToMain } from '../../messages.js';
import { KINDS, type Transport } from '../../tunnel-kinds.js';
import type { Authenticator } from '../credentials/authenticator.js';
import type { Credential } from '../credentials/credential.js';
import type { IpControl } from '../leases/control.js';
import {
  compileTemplates,
  formatEndpoint,
  type IpIntent,
  isSocketIntent,
  parseIntent,
  type SocketIntent,
  type Templates,
} from '../requests/intent.js';
import { Refused, unavailable } from '../requests/refusal.js';
import type { WorkerHandle } from '../supervisor/supervisor.js';
import type { AccessLog, Attempt } from './access-log.js';
import { Entitlements } from './entitlements.js';
import { EphemeralPorts } from './ephemeral-ports.js';
import { checkPortShare } from './port-shares.js';
import type { Pressure } from './pressure.js';
import type { ConnectionRecord, Registry } from './registry.js';
import type { NameResolver } from './resolver.js';

const PROTOCOL_OF: Record<Transport, number> = { udp: PROTOCOL_NUMBERS.UDP, tcp: PROTOCOL_NUMBERS.TCP };

export type Request = Extract<ToMain, { type: 'request' }>;

/** All that admission takes from one version of the configuration. */
export interface Rules {
  readonly templates: Templates;
  readonly authenticator: Authenticator;
  readonly entitlements: Entitlements;
}

export function compileAdmissionRules(spec: MasqueProxySpec, authenticator: Authenticator): Rules {
  return { templates: compileTemplates(spec.templates), authenticator, entitlements: new Entitlements(spec) };
}

export interface AdmissionParts {
  readonly registry: Registry;
  readonly resolver: NameResolver;
  readonly policy: TargetPolicy;
  readonly ip: Pick<IpControl, 'parse' | 'open'>;
  readonly pressure: Pressure;
  readonly connectionCounts: ConnectionCounts;
  readonly accessLog: AccessLog;
}

/** The steps of admission in which a tunnel with a socket differs from one with a lease. */
interface Plan {
  readonly label: string;
  /** An address, a name to resolve, or no single target. */
  readonly host?: Address | string;
  open(tunnel: number, host: string | undefined, addresses: Address[]): Opening;
}

interface Opening {
  readonly grant: SocketGrant | IpGrant;
  readonly target: Target;
  readonly addresses: Address[];
}

export class Admission {
  draining = false;
  private readonly ports = new EphemeralPorts();

  constructor(
    private readonly parts: AdmissionParts,
    public rules: Rules,
  ) {}

  /** Answers with one `granted` or `refused`, and never rejects. */
  async admit(worker: WorkerHandle, request: Request): Promise<void> {
    const { registry, accessLog } = this.parts;
    const connection = registry.connectionOf(worker, request.connection);
    const attempt: Attempt = {};
    try {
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
    const plan = isSocketIntent(intent)
      ? this.planSocket(intent, principal)
      : this.planIp(intent, request, connection, credential);
    attempt.target = plan.label;

    let name: string | undefined;
    let addresses = typeof plan.host === 'object' ? [plan.host] : [];
    if (typeof plan.host === 'string') {
      this.checkRoom(principal, connection);
      const resolution = await resolver.resolve(plan.host, connection, principal.name);
      // Rules see the name with its search domain, so that a short name does not slip past one.
      name = resolution.name;
      addresses = resolution.addresses.flatMap((text) => parseAddress(text) ?? []);
    }
    if (rules !== this.rules) return false;
    this.checkRoom(principal, connection);

    const id = registry.nextId();
    const { grant: own, ...opening } = plan.open(id, name, addresses.map(unmap));
    const priority = rules.entitlements.priorityOf(opening.target);
    const { label } = plan;
    const tunnel = registry.add({ id, kind: own.kind, connection, credential, label, priority, ...opening });
    tunnel.bandwidth = rules.entitlements.bandwidthOf(principal, registry.usageOf(principal.name)!);
    const { slot, bandwidth } = tunnel;
    const grant: Grant = { ...own, tunnel: id, slot, principal, draft: intent.draft, priority, bandwidth };
    connection.worker.post({ type: 'granted', request: request.request, grant });
    return true;
  }

  private checkRoom(principal: Principal, connection: ConnectionRecord): void {
    const { registry, resolver, pressure, connectionCounts } = this.parts;
    if (this.draining) throw unavailable('the proxy is draining; connect to another');
    // Its worker may be dead, and would then never report the end of the tunnel.
    if (connection.closed) throw unavailable('the connection closed before the answer');
    this.rules.entitlements.checkRoom(registry, principal, connection);
    const tcpConnections = connectionCounts.count('sockets');
    const inUse = registry.sockets.udp + registry.sockets.tcp + tcpConnections + resolver.inProgress;
    pressure.check(inUse);
    const usage = registry.usageOf(principal.name);
    // Its QUIC connections are counted too, though they take no descriptor. That only lowers its share a little.
    if (usage) pressure.checkShare(inUse, usage.udp + usage.tcp + usage.connections);
  }

  private planSocket({ kind, host, port }: SocketIntent, principal: Principal): Plan {
    const { socket } = KINDS[kind];
    const protocol = PROTOCOL_OF[socket];
    const open: Plan['open'] = (_, name, resolved) => {
      const target = { principal, host: name, protocol, port };
      const addresses = resolved.filter((address) => this.parts.policy.allows({ ...target, address }));
      // It does not say what the name resolved to: that may be a fact about a private network.
      if (addresses.length === 0) {
        throw new Refused(403, 'destination_ip_prohibited', 'the target policy does not allow this target');
      }
      const { registry } = this.parts;
      checkPortShare(
        this.ports.count,
        registry.sockets[socket],
        registry.usageOf(principal.name)?.[socket] ?? 0,
      );
      const credentialHeader = this.rules.authenticator.ownHeader;
      const grant = { kind, port, addresses: addresses.map(formatAddress), credentialHeader };
      return { grant, addresses, target: { ...target, address: addresses[0] } };
    };
    return { label: formatEndpoint(host, port), host, open };
  }

  private planIp(
    { variables }: IpIntent,
    { head, connection: info, streamId }: Request,
    { worker }: ConnectionRecord,
    { principal, kind }: Credential,
  ): Plan {
    const { ip } = this.parts;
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
    return { label: request.target, host: request.host?.toLowerCase(), open };
  }
}
