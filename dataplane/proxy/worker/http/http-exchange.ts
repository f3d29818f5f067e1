import type { SocketGrant } from '../../grant.js';
import type { Dialer } from '../tunnel/dialer.js';
import type { Tunnel } from '../tunnel/tunnel.js';

export function openHttpExchange(tunnel: Tunnel, _grant: SocketGrant, _dialer: Dialer): void {
  tunnel.refuse({ status: 501, error: 'proxy_internal_response', details: 'an http:// URL takes a CONNECT' });
}
