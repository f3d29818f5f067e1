/**
 * A request for a plain http:// URL on a worker. It is a TCP tunnel with an HTTP client in the middle, so it is
 * dialled, paced and charged as one is. Each request has its own connection to the origin: the policy has judged
 * that request alone, and no identity gets a connection that another has used.
 */
import { MalformedError } from '../../../wire/malformed.js';
import type { SocketGrant } from '../../grant.js';
import { openTcpTunnel } from '../tcp/tcp-tunnel.js';
import type { Dialer } from '../tunnel/dialer.js';
import type { Tunnel } from '../tunnel/tunnel.js';
import { type OriginRequest, toOrigin } from './forwarded-heads.js';
import { OriginExchange } from './origin-exchange.js';

export function openHttpExchange(tunnel: Tunnel, grant: SocketGrant, dialer: Dialer): void {
  let request: OriginRequest;
  try {
    request = toOrigin(tunnel.head, tunnel.stream.connection.version, grant.credentialHeader);
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    return tunnel.refuse({ status: 400, error: 'http_request_error', details: error.message });
  }
  if (request.endsHere) {
    const details = 'Max-Forwards is 0, and the proxy answers no TRACE or OPTIONS itself';
    return tunnel.refuse({ status: 501, error: 'proxy_internal_response', details });
  }
  openTcpTunnel(
    tunnel,
    grant,
    dialer,
    (relay, nextHop) => new OriginExchange(tunnel, request, relay, nextHop),
  );
}
