/** Divides the process's limit on descriptors among those who can take one without a credential. */
import { ADMIN_CONNECTIONS } from '../../../contract/admin-server.js';
import type { DescriptorAllowance } from '../../../http/tcp/accepted-sockets.js';

const STRANGERS_SHARE = 1 / 4;
const ADMIN_SHARE = 1 / 32;
/** For probes, a scraper and the operator. The reserve that admission keeps has room for these. */
const MIN_ADMIN_CONNECTIONS = 32;
/** For reading the manifests, and for the programs that set up the node. */
const RELOAD_DESCRIPTORS = 16;

export interface DescriptorShares {
  readonly worker: DescriptorAllowance;
  readonly adminConnections: number;
  /** What admission must leave free beyond its own reserve. */
  readonly withheld: number;
}

export function descriptorShares(limit: number, workers: number): DescriptorShares {
  const adminShare = Math.max(MIN_ADMIN_CONNECTIONS, Math.floor(limit * ADMIN_SHARE));
  const adminConnections = Math.min(adminShare, ADMIN_CONNECTIONS);
  return {
    worker: {
      strangers: Math.ceil((limit * STRANGERS_SHARE) / workers),
      ceiling: limit - adminConnections - RELOAD_DESCRIPTORS,
    },
    adminConnections,
    withheld: adminConnections - MIN_ADMIN_CONNECTIONS,
  };
}
