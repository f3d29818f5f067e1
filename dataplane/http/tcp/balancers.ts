/** Takes the PROXY header off a new connection. A listed source must send one, and no other may. */
import type { Socket } from 'node:net';
import { type Cidr, contains, parseAddress, parseCidr } from '../../../crds/address.js';
import { MalformedError } from '../../wire/malformed.js';
import type { Endpoint } from '../../wire/packet.js';
import { mayBeProxyHeader, type ProxyHeader, readProxyHeader } from './proxy-header.js';

export interface HeaderEvents {
  /** What follows the header is still to be read from the socket. */
  onClient(client: Endpoint): void;
  /** The socket has been closed. */
  onRefused(cause: string): void;
}

function expectNoHeader(bytes: Buffer): ProxyHeader {
  if (!mayBeProxyHeader(bytes)) return { length: 0 };
  throw new MalformedError('a PROXY header came from outside spec.loadBalancer.proxyProtocolFrom');
}

export class Balancers {
  private readonly cidrs: Cidr[];

  constructor(cidrs: readonly string[] = []) {
    this.cidrs = cidrs.map(parseCidr);
  }

  /** Reports nothing if the socket closes first. The caller limits how long that may take. */
  findClient(tcp: Socket, peer: Endpoint, events: HeaderEvents): void {
    if (this.cidrs.length === 0) return events.onClient(peer);
    const address = parseAddress(peer.address);
    const isListed = address && this.cidrs.some((cidr) => contains(cidr, address));
    const read = isListed ? readProxyHeader : expectNoHeader;
    let bytes = Buffer.alloc(0);
    const hangUp = (): void => void tcp.destroy();
    const onData = (more: Buffer): void => {
      bytes = Buffer.concat([bytes, more]);
      let header: ProxyHeader | undefined;
      try {
        header = read(bytes);
      } catch (error) {
        if (!(error instanceof MalformedError)) throw error;
        hangUp();
        return events.onRefused(error.message);
      }
      if (!header) return;
      tcp.off('data', onData).off('end', hangUp).pause().unshift(bytes.subarray(header.length));
      // The listeners that stay would keep these for as long as the connection lasts.
      bytes = Buffer.alloc(0);
      events.onClient(header.client ?? peer);
    };
    tcp.on('data', onData).on('end', hangUp).on('error', hangUp);
  }
}
