/** The functions of dataplane/native. The engine's are for this folder alone. */
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { Netlink } from './netlink.js';
import type { Endpoint } from './packet.js';

export interface QuicServerOptions {
  readonly cert: string;
  readonly key: string;
  readonly clientCa?: string;
  readonly alpn: string;
  /** Written to the first unidirectional stream as early as the handshake allows. */
  readonly greeting: Uint8Array;
  readonly secret: Uint8Array;
  readonly worker: number;
  readonly workers: number;
  readonly maxStreams: number;
  readonly maxHandshakes: number;
}

export interface QuicClientOptions {
  readonly serverName: string;
  /** Left out, any certificate is accepted. */
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
  readonly alpn: string;
  readonly greeting: Uint8Array;
}

export interface QuicPeer {
  readonly remote: Endpoint;
  readonly local: Endpoint;
  readonly certificates: Uint8Array[];
}

interface Descriptors {
  /** One socket for each worker, steered by connection ID. `::` serves both families; port 0 picks one. */
  bindQuic(address: string, port: number, count: number): { fds: number[]; port: number };
  listenTcp(address: string, port: number, count: number): number[];
  /** One descriptor for each queue. The device vanishes with the last of them. */
  openTun(name: string, queues: number, offload: boolean): number[];
  duplicateFd(fd: number): number;
  closeFd(fd: number): void;
  /** TCP_NOTSENT_LOWAT. */
  limitUnsent(fd: number, bytes: number): void;
  /** Unsent bytes, unacknowledged bytes, the congestion window in bytes, RTT and least RTT in microseconds. */
  tcpState(fd: number, out: Float64Array): void;
  /** What the peer of an accepted TCP socket dialled, before any DNAT. Null if the node does not track it. */
  originalDestination(fd: number): Endpoint | null;
  raiseFileLimit(): number;
  releaseFreeMemory(): void;
}

type Table = 'events' | 'commands' | 'links';

interface Engine {
  start(
    memory: { arena: Uint8Array; time: Float64Array } & Record<Table, Int32Array>,
    time: number,
    onReady: () => void,
  ): void;
  poll(read: boolean): number;
  flush(commands: number): boolean;
  schedule(): void;
  keepAlive(alive: boolean): void;
  setOffload(on: boolean): void;
  openUdp(address: string, port: number, connect: boolean): number;
  localAddress(source: number): Endpoint;
  forgetSender(source: number, sender: number): void;
  attachTun(fd: number, worker: number): [queue: number, mailbox: number];
  listenQuic(fd: number, options: QuicServerOptions): number;
  configureQuic(source: number, options: QuicServerOptions): void;
  connectQuic(address: string, port: number, options: QuicClientOptions): number;
  openStream(connection: number): number | null;
  peer(connection: number): QuicPeer;
}

function load(): Descriptors & Engine & Netlink {
  // Tests import this file from the source tree, where the addon is still the built one.
  const built = import.meta.url.endsWith('.ts') ? '../../dist/dataplane' : '..';
  const file = fileURLToPath(new URL(`${built}/native/addon.node`, import.meta.url));
  try {
    return createRequire(import.meta.url)(file);
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message.split('\n')[0] : String(cause);
    throw new Error(
      `Cannot load the native addon (${reason}). Build it for this machine with "npm run build".`,
      { cause },
    );
  }
}

export const addon = load();
