/**
 * What sets the kinds of tunnel apart, for both threads. Code that all kinds share reads this table and names
 * no kind. The main thread may not import a worker's code, so what opens each is in worker/open-tunnel.ts.
 */
import type { TunnelItem } from '../contract/admin-api.js';
import { PAYLOAD_ONLY } from '../wire/framing/framing.js';

export type TunnelKind = TunnelItem['kind'];
export type Transport = 'udp' | 'tcp';

export interface DatagramTraits {
  /** The context IDs that it has from the start. */
  readonly contexts: readonly number[];
  /** Whether further contexts may carry ECN and DSCP. A whole IP packet has those bits itself. */
  readonly ecnContexts: boolean;
  /** Whose framing it has when the request uses a draft's method. */
  readonly draftMethod: 'CONNECT-UDP' | 'CONNECT-IP';
}

interface KindTraits {
  /** The socket that it dials, which takes a descriptor and an ephemeral port. Without one it uses the TUN. */
  readonly socket: Transport | undefined;
  /** Without them its stream carries plain bytes, and no capsules. */
  readonly datagrams: DatagramTraits | undefined;
}

const PAYLOAD_AND_ICMP = [0, 1];

export const KINDS = {
  udp: {
    socket: 'udp',
    datagrams: { contexts: PAYLOAD_ONLY, ecnContexts: true, draftMethod: 'CONNECT-UDP' },
  },
  ip: {
    socket: undefined,
    datagrams: { contexts: PAYLOAD_ONLY, ecnContexts: false, draftMethod: 'CONNECT-IP' },
  },
  flow: {
    socket: undefined,
    datagrams: { contexts: PAYLOAD_AND_ICMP, ecnContexts: true, draftMethod: 'CONNECT-IP' },
  },
  tcp: { socket: 'tcp', datagrams: undefined },
  http: { socket: 'tcp', datagrams: undefined },
  bound: {
    socket: 'udp',
    datagrams: { contexts: PAYLOAD_ONLY, ecnContexts: true, draftMethod: 'CONNECT-UDP' },
  },
} as const satisfies Record<TunnelKind, KindTraits>;

// `Object.keys` forgets the type of the keys.
export const TUNNEL_KINDS = Object.keys(KINDS) as readonly TunnelKind[];

/** The kinds whose row has a socket. */
export type SocketKind = {
  [Kind in TunnelKind]: (typeof KINDS)[Kind]['socket'] extends Transport ? Kind : never;
}[TunnelKind];
