/**
 * Accepts TCP connections, completes their TLS handshakes, and hands them to HTTP/2 or /1.1.
 *
 * Each worker has one on the shared listening socket. `accept` reads any PROXY header and starts the handshake,
 * `onSecure` wraps the socket in a `TlsLink` and reports the connection, and `sweep` closes slow handshakes and
 * stalled readers.
 *
 * ALPN gives a connection its version, so that the limits on connections apply to a silent one too. But Go's client
 * offers h2 to a proxy and speaks HTTP/1.1, and others do the reverse. If the first bytes disagree with ALPN, the
 * connection is reported closed, and reported anew with the version that it speaks.
 */
import net from 'node:net';
import type tls from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import { milliseconds } from '../../../crds/duration.js';
import { addon } from '../../io/addon.js';
import { keepUpWithPackets } from '../../io/engine.js';
import { counter, limitCounter } from '../../telemetry/counters.js';
import type { Endpoint } from '../../wire/packet.js';
import { Http1Server } from '../h1/server.js';
import { PREFACE } from '../h2/frames.js';
import { Http2Server } from '../h2/server.js';
import type { ListenerOptions } from '../listener-options.js';
import { failedHandshake, type HandshakeFailure } from '../listener-responses.js';
import type { ServerConnection, ServerEvents } from '../request-stream.js';
import { endpoint, type LinkReceiver, TlsLink } from '../tls/tls-link.js';
import type { AcceptedSockets } from './accepted-sockets.js';
import { Balancers } from './balancers.js';
import { type HandshakeEvents, Handshaker } from './handshaker.js';

/** Several round trips of a bad link, with retransmissions. */
export const HANDSHAKE_TIMEOUT_MS = 10_000;
export const SWEEP_INTERVAL_MS = 1000;
/** Finds a client that vanished, and keeps the NAT binding of one that is only quiet. */
const KEEP_ALIVE_MS = 30_000;
const BACKLOG = 4096;
const MAX_CHAIN_LENGTH = 8;
/** "PRI ", which no HTTP/1.1 request begins with (RFC 9113 section 3.4). */
const HTTP2_METHOD = PREFACE.subarray(0, 4);

const tooManyHandshakes = limitCounter('handshakes');
const slowHandshakes = limitCounter('handshake_timeout');
const stalledConnections = limitCounter('stalled_connection');
const failedHandshakes = counter('masque_connection_errors_total', { cause: 'handshake' });

export class TlsListener {
  private readonly listener: net.Server;
  private options: ListenerOptions;
  private handshaker: Handshaker;
  private balancers: Balancers;
  private readonly handshakeEvents: HandshakeEvents = {
    onBusy: (busy) => this.onBusy(busy),
    onSecure: (socket) => this.onSecure(socket),
    onFailure: (tcp, failure) => this.onFailure(tcp, failure),
  };
  /** The client, whom a PROXY header may have named. A socket also forgets its peer when it closes. */
  private readonly remoteOf = new WeakMap<net.Socket, Endpoint>();
  /** Oldest first, by the two ends' addresses: Node does not say which TLS socket wraps which TCP socket. */
  private readonly handshakes = new Map<string, { tcp: net.Socket; startedAt: number }>();
  private readonly connections = new Map<TlsLink, ServerConnection>();
  private readonly socketOf = new WeakMap<ServerConnection, net.Socket>();
  /** Runs only while there is something to sweep. */
  private sweeper?: NodeJS.Timeout;
  private accepting = true;
  private busy = false;

  /** `fd` is a listening socket, which stays its owner's. */
  constructor(
    private readonly fd: number,
    options: ListenerOptions,
    private readonly events: ServerEvents,
    private readonly sockets?: AcceptedSockets,
  ) {
    this.options = options;
    this.handshaker = new Handshaker(options.tls, this.handshakeEvents);
    this.balancers = new Balancers(options.proxyProtocolFrom);
    const socketOptions = {
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: KEEP_ALIVE_MS,
    };
    this.listener = net.createServer(socketOptions, (tcp) => this.accept(tcp));
    // A failed accept, for want of descriptors or memory, costs only the connection that was waiting.
    this.listener.on('error', () => failedHandshakes.add());
    this.setAccepting(true);
  }

  /** The socket stays open, so the connections that wait in it go to whoever else accepts from it. */
  setAccepting(on: boolean): void {
    this.accepting = on;
    const listening = on && !this.busy;
    if (listening === this.listener.listening) return;
    if (listening) this.listener.listen({ fd: addon.duplicateFd(this.fd) }, BACKLOG);
    else this.listener.close();
  }

  /**
   * Open connections keep their certificate and limits. If the new key is unusable, this throws and changes
   * nothing.
   */
  reconfigure(options: ListenerOptions): void {
    if (!isDeepStrictEqual(this.options.tls, options.tls)) {
      this.handshaker = new Handshaker(options.tls, this.handshakeEvents);
    }
    this.balancers = new Balancers(options.proxyProtocolFrom);
    this.options = options;
  }

  /** The connection has been granted a tunnel, so it is no longer closed to make room for newer ones. */
  trust(connection: ServerConnection): void {
    const socket = this.socketOf.get(connection);
    if (socket) this.sockets?.trust(socket);
  }

  /** Stops accepting, and closes every connection. */
  close(): void {
    this.setAccepting(false);
    clearInterval(this.sweeper);
    for (const { tcp } of this.handshakes.values()) tcp.destroy();
    for (const connection of this.connections.values()) connection.close();
  }

  private onBusy(busy: boolean): void {
    this.busy = busy;
    try {
      this.setAccepting(this.accepting);
    } catch {
      // Listening again takes a descriptor, and none is free.
      setTimeout(() => this.onBusy(this.busy), SWEEP_INTERVAL_MS).unref();
    }
  }

  private accept(tcp: net.Socket): void {
    if (!tcp.remoteAddress) return void tcp.destroy();
    this.sockets?.add(tcp);
    if (tcp.destroyed) return;
    // Closing the oldest handshake stops peers that stall from keeping out those that finish quickly.
    for (const [key, oldest] of this.handshakes) {
      if (this.handshakes.size < this.options.limits.handshakes) break;
      tooManyHandshakes.add();
      this.handshakes.delete(key);
      oldest.tcp.destroy();
    }
    this.sweeper ??= setInterval(() => this.sweep(), SWEEP_INTERVAL_MS).unref();
    const key = keyOf(tcp);
    this.handshakes.set(key, { tcp, startedAt: performance.now() });
    tcp.once('close', () => this.handshakes.get(key)?.tcp === tcp && this.handshakes.delete(key));
    const peer = endpoint(tcp.remoteAddress, tcp.remotePort);
    this.remoteOf.set(tcp, peer);
    this.balancers.findClient(tcp, peer, {
      onClient: (client) => {
        this.remoteOf.set(tcp, client);
        this.handshaker.begin(tcp);
      },
      onRefused: (cause) => this.onFailure(tcp, failedHandshake(false, cause)),
    });
  }

  private onSecure(socket: tls.TLSSocket): void {
    const tcp = this.handshakes.get(keyOf(socket))?.tcp;
    if (!tcp || tcp.destroyed) return void socket.destroy();
    this.handshakes.delete(keyOf(socket));
    socket.allowHalfOpen = true;
    keepUpWithPackets();

    const link = new TlsLink(socket, tcp, this.remoteOf.get(tcp));
    link.onException = (error) => this.events.onException?.(error);
    link.guard(() => {
      const agreed = socket.alpnProtocol === 'h2' ? Http2Server : Http1Server;
      // Our SETTINGS must not reach a client that turns out to speak HTTP/1.1.
      link.out.hold();
      const first = this.serve(link, tcp, agreed);
      link.inspect(HTTP2_METHOD.length, (bytes) => {
        const spoken = HTTP2_METHOD.equals(bytes) ? Http2Server : Http1Server;
        link.out.release(spoken === agreed);
        if (spoken === agreed) return;
        first.onLinkClose();
        link.onClose?.();
        this.serve(link, tcp, spoken);
      });
    });
  }

  private serve(
    link: TlsLink,
    tcp: net.Socket,
    Server: typeof Http1Server | typeof Http2Server,
  ): LinkReceiver {
    const connection = new Server(link, presentedChain(link.socket), this.options.limits, this.events);
    link.onClose = undefined;
    if (!this.events.onConnection(connection)) {
      connection.close();
      return connection;
    }
    this.connections.set(link, connection);
    this.socketOf.set(connection, tcp);
    link.onClose = () => {
      this.connections.delete(link);
      this.events.onConnectionClose(connection);
    };
    return connection;
  }

  private onFailure(tcp: net.Socket | undefined, failure: HandshakeFailure): void {
    failedHandshakes.add();
    const remote = (tcp && this.remoteOf.get(tcp)) ?? endpoint();
    this.events.onRejected?.({ remote, ...failure });
  }

  private sweep(): void {
    const now = performance.now();
    for (const [key, { tcp, startedAt }] of this.handshakes) {
      if (now - startedAt < HANDSHAKE_TIMEOUT_MS) break;
      slowHandshakes.add();
      this.handshakes.delete(key);
      tcp.destroy();
    }
    // A busy target keeps a tunnel from being idle, even if its client reads nothing.
    const idleTimeoutMs = milliseconds(this.options.limits.idleTimeout);
    for (const link of this.connections.keys()) {
      if (link.out.inFlight === 0 || (link.stalledMs += SWEEP_INTERVAL_MS) <= idleTimeoutMs) continue;
      stalledConnections.add();
      link.destroy(new Error('the client stopped reading'));
    }
    if (this.handshakes.size + this.connections.size > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}

function keyOf({ remoteAddress, remotePort, localAddress }: net.Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}

/** The client holds the leaf's key. Admission decides whether the chain is trusted, as it does for QUIC. */
function presentedChain(socket: tls.TLSSocket): Uint8Array[] {
  const chain: Uint8Array[] = [];
  let certificate: tls.DetailedPeerCertificate | undefined = socket.getPeerCertificate(true);
  while (certificate?.raw && chain.length < MAX_CHAIN_LENGTH) {
    chain.push(certificate.raw);
    // A root is its own issuer.
    certificate = certificate.issuerCertificate === certificate ? undefined : certificate.issuerCertificate;
  }
  return chain;
}
