/** What opens each kind of tunnel. A row of tunnel-kinds.ts does not compile without its line here. */
import type { Grant } from '../grant.js';
import type { TunnelKind } from '../tunnel-kinds.js';
import type { BoundTunnels } from './bound/bound-tunnels.js';
import { openHttpExchange } from './http/http-exchange.js';
import type { IpForwarder } from './ip/forwarder.js';
import { openTcpTunnel } from './tcp/tcp-tunnel.js';
import type { Dialer } from './tunnel/dialer.js';
import type { Tunnel } from './tunnel/tunnel.js';
import type { WorkerPolicy } from './tunnel/worker-policy.js';
import { openUdpTunnel } from './udp/udp-tunnel.js';

/** What a worker has one of, for all its tunnels. */
export interface WorkerParts {
  readonly dialer: Dialer;
  readonly policy: WorkerPolicy;
  readonly ip: IpForwarder;
  readonly bound: BoundTunnels;
}

type Opener<Kind> = (tunnel: Tunnel, grant: Grant & { kind: Kind }, parts: WorkerParts) => void;

const OPENERS: { [Kind in TunnelKind]: Opener<Kind> } = {
  udp: (tunnel, grant, { dialer }) => openUdpTunnel(tunnel, grant, dialer),
  bound: (tunnel, grant, { bound }) => bound.open(tunnel, grant),
  ip: (tunnel, grant, { ip }) => ip.open(tunnel, grant),
  flow: (tunnel, grant, { ip }) => ip.open(tunnel, grant),
  tcp: (tunnel, grant, { dialer }) => openTcpTunnel(tunnel, grant, dialer),
  http: (tunnel, grant, { dialer }) => openHttpExchange(tunnel, grant, dialer),
};

export function openTunnel<Kind extends TunnelKind>(
  tunnel: Tunnel,
  grant: Grant & { kind: Kind },
  parts: WorkerParts,
): void {
  const kind: Kind = grant.kind;
  OPENERS[kind](tunnel, grant, parts);
}
