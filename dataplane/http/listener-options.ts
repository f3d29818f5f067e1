import type { Limits } from '../../crds/limits.js';

/** What a listener of any HTTP version is configured with. It can be given new ones while it runs. */
export interface ListenerOptions {
  /** PEM. */
  readonly tls: {
    readonly cert: string;
    readonly key: string;
    /** Further certificates. The first that is valid for the client's SNI is used, the default one before these. */
    readonly alternates?: { readonly cert: string; readonly key: string }[];
    readonly clientCa?: string;
  };
  readonly limits: Limits;
  /** The CIDRs of load balancers whose TCP connections begin with a PROXY header. */
  readonly proxyProtocolFrom?: readonly string[];
  /** What a load balancer finds in QUIC connection IDs. Only the first options count. */
  readonly quicLb?: { readonly configId: number; readonly serverId: Uint8Array; readonly key?: Uint8Array };
}
