/** One line for each tunnel when it ends, one for each refusal, failed handshake and connection, and their counts. */
import { isIP } from 'node:net';
import { formatAddress } from '../../../../crds/address.js';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import { describeEnding, type EndingName, ENDINGS } from '../../../contract/endings.js';
import type { Rejection } from '../../../http/request-stream.js';
import { counter } from '../../../telemetry/counters.js';
import { type Log, ThrottledLog } from '../../../telemetry/log.js';
import type { Traffic } from '../../../telemetry/tunnel-counters.js';
import type { Refusal } from '../../../wire/proxy-status.js';
import type { DeniedPacket } from '../../denied-packets.js';
import type { ConnectionOutcome, TunnelOutcome } from '../../messages.js';
import { TUNNEL_KINDS } from '../../tunnel-kinds.js';
import { formatEndpoint } from '../requests/intent.js';
import { type ConnectionRecord, formatClient, type TunnelRecord } from './registry.js';

export const HTTP_VERSIONS = ['3', '2', '1.1'] as const;

const byVersion = (kind: string) =>
  new Map(
    HTTP_VERSIONS.map((version) => [
      version,
      counter('masque_tunnels_total', { kind, http_version: version }),
    ]),
  );
const openedTunnels = new Map(TUNNEL_KINDS.map((kind) => [kind, byVersion(kind)]));
const refusalCounter = (status: number, error: string) =>
  counter('masque_refusals_total', { status: String(status), error });
const handshakeCounter = (transport: string, error: string) =>
  counter('masque_failed_handshakes_total', { transport, error });
const byEnding = (metric: string) =>
  new Map(Object.keys(ENDINGS).map((ending) => [ending, counter(metric, { ending })]));
const endedTunnels = byEnding('masque_tunnels_ended_total');
const endedConnections = byEnding('masque_connections_ended_total');
const pvdAnswers = counter('masque_pvd_answers_total');

// Each series starts at 0, since Prometheus's rate() misses the event that creates a series.
for (const transport of ['quic', 'tcp'])
  for (const error of ['tls_certificate_error', 'tls_protocol_error']) handshakeCounter(transport, error);
refusalCounter(400, 'http_request_error');
refusalCounter(403, 'destination_ip_prohibited');
refusalCounter(407, 'http_request_denied');
refusalCounter(429, 'connection_limit_reached');
refusalCounter(502, 'dns_error');
refusalCounter(503, 'proxy_internal_response');

/** What is known of a request by the time that it is refused. */
export interface Attempt {
  identity?: string;
  target?: string;
  /** The target rule that denied it. A rule can name one host, so it is as private as the target. */
  rule?: string;
}

/** The system's error messages name the address that they are about. */
export function withoutAddresses(text: string): string {
  const isAddress = (word: string): boolean =>
    isIP(word) !== 0 || isIP(word.replace(/(:\d+)?[:.]?$/, '')) !== 0;
  return text.replace(/[\da-f:.]{3,}/gi, (word) => (isAddress(word) ? 'ADDRESS' : word));
}

export class AccessLog {
  /** Anyone can be refused, so these lines are rationed. Only an admitted client causes a tunnel's. */
  private readonly refusals: ThrottledLog;
  /** Scanners fail handshakes all day, and must not use up the lines of refusals. */
  private readonly handshakes: ThrottledLog;
  private readonly connections: ThrottledLog;
  private readonly notices: ThrottledLog;
  private readonly packets: ThrottledLog;

  constructor(
    private readonly log: Log,
    public mode: MasqueProxySpec['accessLog'],
  ) {
    this.refusals = new ThrottledLog(log);
    this.handshakes = new ThrottledLog(log);
    this.connections = new ThrottledLog(log);
    this.notices = new ThrottledLog(log);
    this.packets = new ThrottledLog(log);
  }

  opened({ kind, connection }: TunnelRecord): void {
    openedTunnels.get(kind)!.get(connection.httpVersion)!.add();
  }

  closed(tunnel: TunnelRecord, traffic: Traffic, { status, ending, detail, error }: TunnelOutcome): void {
    endedTunnels.get(ending)!.add();
    if (error) refusalCounter(status, error).add();
    if (this.mode === 'None') return;
    const { id, kind, connection, credential, label, nextHop, publicAddresses, grantedAt } = tunnel;
    const full = this.mode === 'Full';
    const line = {
      tunnel: id,
      kind,
      httpVersion: connection.httpVersion,
      identity: credential.principal.name,
      client: full ? connection.client : undefined,
      target: full ? label : undefined,
      rule: full ? tunnel.rule : undefined,
      nextHop: full ? nextHop : undefined,
      publicAddresses: full ? publicAddresses : undefined,
      status,
      error,
      ending,
      reason: this.reason(ending, detail),
      durationMs: Date.now() - grantedAt,
      packetsToTarget: traffic.packetsToTarget,
      bytesToTarget: traffic.bytesToTarget,
      packetsToClient: traffic.packetsToClient,
      bytesToClient: traffic.bytesToClient,
    };
    this.log.info(line, 'tunnel');
  }

  /** Only an ending that calls for advice is worth a line at the usual level. A shutdown has lines of its own. */
  disconnected({ version, remote, identity, ending, detail, durationMs }: ConnectionOutcome): void {
    endedConnections.get(ending)!.add();
    const level = ENDINGS[ending].advice && ending !== 'shutdown' ? 'info' : 'debug';
    if (this.mode === 'None' || !this.log.isLevelEnabled(level)) return;
    const line = {
      httpVersion: version,
      identity,
      ...(this.mode === 'Full' && { client: formatClient(remote) }),
      ending,
      reason: this.reason(ending, detail),
      durationMs,
    };
    this.connections.write(level, line, 'connection');
  }

  refused(connection: ConnectionRecord, { identity, target, rule }: Attempt, refusal: Refusal): void {
    const { status, error, details } = refusal;
    refusalCounter(status, error).add();
    if (this.mode === 'None') return;
    const { httpVersion, client } = connection;
    const revealing = this.mode === 'Full' && { client, target, rule, details };
    this.refusals.write('info', { httpVersion, identity, status, error, ...revealing }, 'refused');
  }

  /** The line is about the first of `count`. Its tunnel may have ended since. */
  deniedPackets(packet: DeniedPacket, rule: string, count: number, tunnel?: TunnelRecord): void {
    if (this.mode === 'None') return;
    const { direction, address, protocol, port } = packet;
    const target = port === undefined ? formatAddress(address) : formatEndpoint(address, port);
    const revealing = this.mode === 'Full' && { target, protocol, rule };
    const identity = tunnel?.credential.principal.name;
    this.packets.write(
      'info',
      { tunnel: packet.tunnel, identity, direction, ...revealing, count },
      'packets denied',
    );
  }

  /** What a worker turned away by itself. The line is about the latest of `count`. */
  rejected({ remote, version, status, error, cause }: Rejection, count: number): void {
    const transport = version === '3' ? 'quic' : 'tcp';
    (status === 0 ? handshakeCounter(transport, error) : refusalCounter(status, error)).add(count);
    if (this.mode === 'None') return;
    const line = {
      error,
      ...(this.mode === 'Full' && { client: formatClient(remote), details: cause }),
      count: count > 1 ? count : undefined,
    };
    if (status === 0) this.handshakes.write('info', { transport, ...line }, 'handshake failed');
    else this.refusals.write('info', { httpVersion: version, status, ...line }, 'refused');
  }

  answeredPvd({ httpVersion, client }: ConnectionRecord): void {
    pvdAnswers.add();
    this.notices.write('debug', { httpVersion, ...(this.mode === 'Full' && { client }) }, 'PvD fetched');
  }

  /** Logs any other line that a peer can cause, under the same rate limit as refusals. */
  notice(level: 'debug' | 'warn' | 'error', fields: object, message: string): void {
    this.notices.write(level, fields, this.discreet(message));
  }

  private reason(ending: EndingName, detail: string | undefined): string {
    // These quote the client, which may name its target.
    const quotes =
      ending === 'client_error' || ending === 'client_disconnected' || ending === 'protocol_error';
    return this.discreet(describeEnding(ending, quotes && this.mode !== 'Full' ? undefined : detail));
  }

  private discreet(text: string): string {
    return this.mode === 'Full' ? text : withoutAddresses(text);
  }
}
