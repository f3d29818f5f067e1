import type { X509Certificate } from 'node:crypto';
import { parseAddress } from '../../../../crds/address.js';
import { normalHost } from '../../../policy/selector.js';
import { unmap } from '../../../policy/wrapped-address.js';
import type { Endpoint } from '../../../wire/packet.js';
import type { NamesProxy } from './ip-request.js';

export interface ProxyNames {
  readonly hostnames: readonly string[];
  readonly certificates: readonly X509Certificate[];
  /** Where the connection arrived. */
  readonly local: Endpoint;
}

/**
 * The proxy is whatever its certificates or configuration name, and the address that was dialled. A load
 * balancer may have another port, so the port counts only `strictly`: when the request also reads as a flow,
 * whose target may be another port of this host, or a neighbour under a wildcard certificate.
 */
export function namesProxy({ hostnames, certificates, local }: ProxyNames): NamesProxy {
  return (host, port, strictly) => {
    if (strictly && port !== local.port) return false;
    if (hostnames.some((name) => normalHost(name) === normalHost(host))) return true;
    const address = parseAddress(host);
    if (!address) {
      return (
        /^[\w.-]+$/.test(host) &&
        certificates.some((each) => each.checkHost(normalHost(host), { wildcards: !strictly }))
      );
    }
    const dialled = parseAddress(local.address);
    return (
      (dialled && unmap(dialled).value === unmap(address).value) ||
      certificates.some((each) => each.checkIP(host))
    );
  };
}
