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
}
