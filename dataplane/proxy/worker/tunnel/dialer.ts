/** Where tunnels get their sockets: which address is used, and what a failure tells the client. */
import net from 'node:net';
import { threadEngine } from '../../../io/engine.js';
import { failedWith } from '../../../io/error-code.js';
import { type UdpReceiver, UdpSocket } from '../../../io/udp-socket.js';
import { limitCounter } from '../../../telemetry/counters.js';
import type { Endpoint } from '../../../wire/packet.js';
import type { Refusal } from '../../../wire/proxy-status.js';
import type { BoundGrant, Destination, Sources } from '../../grant.js';
import { localEnds } from './local-ends.js';

export interface Dialled<Socket> {
  readonly socket: Socket;
  /** The `host:port` that it is connected to. */
  readonly nextHop: string;
}

export interface Dialer {
  /** Takes the first address that the node has a route to. */
  udp(destination: Destination, receiver: UdpReceiver): Dialled<UdpSocket> | Refusal;
  /** Takes the first port that is free on the node. */
  bound(grant: BoundGrant, receiver: UdpReceiver): { socket: UdpSocket; port: number } | Refusal;
  /** Races the addresses, and calls `done` once, unless the function that it returns is called first. */
  tcp(
    destination: Destination,
    onread: net.OnReadOpts,
    done: (result: Dialled<net.Socket> | Refusal) => void,
  ): () => void;
}

/** The next address is tried when the last has had this long (RFC 8305 section 5). */
const ATTEMPT_DELAY_MS = 250;
/** Four SYNs, with time for the last one's answer. */
const CONNECT_TIMEOUT_MS = 10_000;
/** Another source may do: this one's port is taken, or the node cannot use the address at the moment. */
const SOURCE_FAILURES = ['EADDRINUSE', 'EADDRNOTAVAIL'];

const slowTargets = limitCounter('tcp_connect_timeout');

/** By errno, with the statuses that RFC 9209 section 2.3 recommends. */
const TCP_FAILURES: Partial<Record<string, [status: number, error: string]>> = {
  ECONNREFUSED: [502, 'connection_refused'],
  ECONNRESET: [502, 'connection_terminated'],
  EHOSTUNREACH: [502, 'destination_ip_unroutable'],
  ENETUNREACH: [502, 'destination_ip_unroutable'],
  EAFNOSUPPORT: [502, 'destination_ip_unroutable'],
  EADDRNOTAVAIL: [502, 'destination_ip_unroutable'],
  EACCES: [502, 'destination_ip_prohibited'],
  EPERM: [502, 'destination_ip_prohibited'],
  ETIMEDOUT: [504, 'connection_timeout'],
  EADDRINUSE: [503, 'connection_limit_reached'],
  EMFILE: [503, 'connection_limit_reached'],
  ENFILE: [503, 'connection_limit_reached'],
};

function tcpRefusal(code = 'an unknown error'): Refusal {
  const [status, error] = TCP_FAILURES[code] ?? [503, 'destination_unavailable'];
  return { status, error, details: `connecting to the target failed with ${code}` };
}

/** EAGAIN and EADDRINUSE are for ports, ENOMEM and ENOBUFS for memory, ENFILE and EMFILE for descriptors. */
function udpRefusal(failure: unknown): Refusal {
  const details = failure instanceof Error ? failure.message : String(failure);
  return failedWith(failure, 'EAGAIN', 'EADDRINUSE', 'ENOMEM', 'ENOBUFS', 'ENFILE', 'EMFILE')
    ? { status: 503, error: 'connection_limit_reached', details }
    : { status: 502, error: 'destination_ip_unroutable', details };
}

export function hostAndPort(address: string, port: number): string {
  return net.isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`;
}

function connectUdp(remote: Endpoint, sources: Sources | undefined, receiver: UdpReceiver): UdpSocket {
  if (!sources) return UdpSocket.connect(threadEngine(), remote, receiver);
  let failure: unknown;
  for (const local of localEnds(sources, remote.address)) {
    try {
      return UdpSocket.connectFrom(threadEngine(), local, remote, receiver);
    } catch (error) {
      if (!failedWith(error, ...SOURCE_FAILURES)) throw error;
      failure = error;
    }
  }
  throw failure;
}

/** Dials from the grant's sources, or else from the address that the node's routes choose. */
export const directDialer: Dialer = {
  udp({ addresses, port, sources }, receiver) {
    let failure: unknown = '';
    for (const address of addresses) {
      try {
        const socket = connectUdp({ address, port }, sources, receiver);
        return { socket, nextHop: hostAndPort(address, port) };
      } catch (error) {
        failure = error;
      }
    }
    return udpRefusal(failure);
  },

  bound({ bindings, ports }, receiver) {
    const locals = bindings.map(({ local }) => local);
    for (const port of ports) {
      try {
        return { socket: UdpSocket.addressed(threadEngine(), locals, port, receiver), port };
      } catch (error) {
        if (!failedWith(error, 'EADDRINUSE')) return udpRefusal(error);
      }
    }
    const details = 'other programs on the node hold the ports of spec.boundUDP.ports that were tried';
    return { status: 503, error: 'connection_limit_reached', details };
  },

  tcp({ addresses, port, sources }, onread, done) {
    const untried = [...addresses];
    const attempts = new Set<net.Socket>();
    let stopped = false;
    let nextAttempt: NodeJS.Timeout | undefined;
    let failure: string | undefined;

    const deadline = setTimeout(() => {
      slowTargets.add();
      finish(tcpRefusal('ETIMEDOUT'));
    }, CONNECT_TIMEOUT_MS);

    function stop(): void {
      stopped = true;
      clearTimeout(deadline);
      clearTimeout(nextAttempt);
      for (const socket of attempts) socket.destroy();
    }

    function finish(result: Dialled<net.Socket> | Refusal): void {
      stop();
      done(result);
    }

    function tryNext(): void {
      clearTimeout(nextAttempt);
      const host = untried.shift();
      if (host === undefined) return attempts.size === 0 ? finish(tcpRefusal(failure)) : undefined;
      attempt(host, sources ? localEnds(sources, host) : []);
      nextAttempt = setTimeout(tryNext, ATTEMPT_DELAY_MS);
    }

    function attempt(host: string, [local, ...others]: Endpoint[]): void {
      const from = local && { localAddress: local.address, localPort: local.port };
      const socket = net.connect({ host, port, ...from, allowHalfOpen: true, noDelay: true, onread });
      const onError = ({ code }: NodeJS.ErrnoException): void => {
        attempts.delete(socket);
        if (!stopped && others.length > 0 && SOURCE_FAILURES.includes(code!)) return attempt(host, others);
        // That one address family has no route says less than what the other family's host answered.
        if (!failure || tcpRefusal(failure).error === 'destination_ip_unroutable') failure = code;
        if (!stopped) tryNext();
      };
      socket.on('error', onError).once('connect', () => {
        attempts.delete(socket.off('error', onError));
        finish({ socket, nextHop: hostAndPort(host, port) });
      });
      attempts.add(socket);
    }

    tryNext();
    return stop;
  },
};
