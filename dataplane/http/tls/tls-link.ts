/**
 * A TLS connection as HTTP/2 and /1.1 use it: gathered writes, credit for the scheduler, a safe end.
 *
 * It runs on the thread that owns the socket. The HTTP layer calls `start`, then gets `onBytes` for each
 * read. To send, it asks `credit` and appends to `out`, which is written once per turn of the event loop;
 * `onCredit` follows each write. `close` or `destroy` ends the link, and `onLinkClose` comes last.
 */
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { Ended } from '../../contract/endings.js';
import { addon } from '../../io/addon.js';
import { keepUpWithPackets } from '../../io/engine.js';
import { type PathReading, readTcpPath } from '../../io/path-reading.js';
import { descriptorOf, TcpBuffers } from '../../io/tcp-buffers.js';
import type { Account } from '../../memory/budget.js';
import { Window, type WindowKind } from '../../memory/window.js';
import { TcpColumn } from '../../native/boundary.js';
import { counter, limitCounter } from '../../telemetry/counters.js';
import { MalformedError } from '../../wire/malformed.js';
import type { Endpoint } from '../../wire/packet.js';
import { readLent } from './lent-reads.js';
import { MAX_BATCH, MIN_BATCH, SendBudget } from './send-budget.js';
import { WriteBatch } from './write-batch.js';

export interface LinkReceiver {
  /** The bytes are lent for the call. */
  onBytes(bytes: Buffer): void;
  onCredit(): void;
  onPeerEnd(): void;
  /** Called once, and never from within a call to the link. */
  onLinkClose(error?: Error): void;
}

/** All that HTTP/2 needs of its transport. */
export interface ByteLink {
  readonly remote: Endpoint;
  readonly local: Endpoint;
  readonly out: WriteBatch;
  readonly closed: boolean;
  start(receiver: LinkReceiver): void;
  credit(yielding: boolean): number;
  path?(): PathReading | undefined;
  /** From now on its buffers come out of the memory budget. */
  drawOn?(account: Account): void;
  /** Runs `task` once the current call has returned. If it throws, only this connection ends. */
  later(task: () => void): void;
  /** Sends what has been written, then closes. */
  close(error?: Error): void;
  /** Closes at once, with a TCP reset. */
  destroy(error?: Error): void;
}

/**
 * Responses, acknowledgements and control capsules do not wait for credit, so a peer could ask for them
 * and never read. This holds a batch, and 1 KiB of them for each of 1024 streams, with room to spare.
 */
export const MAX_UNREAD_BYTES = 2 * 1024 * 1024;
/**
 * How long to keep reading after our last write. Closing with unread input sends a TCP reset, which could
 * discard those last bytes.
 */
const LINGER_MS = 2000;
/** The kernel has no event for a shrinking queue, so yielding traffic looks again after this long. */
const YIELD_POLL_MS = 1;
const STALLED_YIELD_POLL_MS = 128;
const BATCH_REVIEW_MS = 5;
/** One batch is being gathered, and the one in flight is there both plain and encrypted. */
const BATCHES: WindowKind = { least: MIN_BATCH, most: MAX_BATCH, cost: 3 };

const unreadReplies = limitCounter('unread_reply_bytes');
const protocolErrors = counter('masque_connection_errors_total', { cause: 'protocol' });
const internalErrors = counter('masque_connection_errors_total', { cause: 'internal' });
const tcpState = new Float64Array(TcpColumn.Width);

export class TlsLink implements ByteLink {
  readonly local: Endpoint;
  readonly out: WriteBatch;
  closed = false;
  /** How long the write in flight has waited. The listener adds to it. */
  stalledMs = 0;
  /** Called after the receiver and its streams have heard of the end. */
  onClose?: () => void;
  /** Told of an exception that ended the connection. */
  onException?: (error: Error) => void;

  private receiver: LinkReceiver | undefined;
  private readonly fd: number;
  private readonly budget = new SendBudget(() => addon.restartCubic(this.fd));
  private batchWindow?: Window;
  private buffers?: TcpBuffers;
  private reading = false;
  private inspection: { size: number; bytes: Buffer; look: (bytes: Buffer) => void } | undefined;
  private reviewedAt = 0;
  /** The room for yielding traffic when the kernel was last asked. Undefined if that is out of date. */
  private room: number | undefined;
  private pollTimer: NodeJS.Timeout | undefined;
  private pollDelay = YIELD_POLL_MS;

  constructor(
    readonly socket: TLSSocket,
    private readonly tcp: Socket,
    readonly remote: Endpoint = endpoint(tcp.remoteAddress, tcp.remotePort),
  ) {
    this.local = endpoint(tcp.localAddress, tcp.localPort);
    this.fd = descriptorOf(tcp);
    addon.limitUnsent(this.fd, this.budget.batch);
    this.out = new WriteBatch(socket, (size) => this.guard(() => this.onWritten(size)));
    socket.on('error', (error: Error) => this.destroy(error));
    socket.on('close', () => {
      this.batchWindow?.close();
      this.announceClose();
    });
  }

  /** The receiver hears of credit and of the end. With `reading` false, someone else reads for now. */
  start(receiver: LinkReceiver, reading = true): void {
    this.receiver = receiver;
    if (reading && !this.reading) this.read();
  }

  read(): void {
    this.reading = true;
    readLent(this.socket, (bytes) => {
      if (!this.closed) this.guard(() => this.onRead(bytes));
      keepUpWithPackets();
    });
    this.socket.on('end', () => this.closed || this.guard(() => this.receiver?.onPeerEnd()));
  }

  /** Shows `look` the first `size` bytes before the receiver gets any. It may start another receiver. */
  inspect(size: number, look: (bytes: Buffer) => void): void {
    this.inspection = { size, bytes: Buffer.alloc(0), look };
  }

  drawOn(account: Account): void {
    if (this.buffers || this.closed || this.tcp.destroyed) return;
    this.buffers = new TcpBuffers(account, this.tcp);
    this.batchWindow = new Window(account, BATCHES, {
      pinned: () => this.out.length + 2 * this.out.inFlight,
    });
  }

  setPaused(paused: boolean): void {
    if (!paused) this.socket.resume();
    else if (!this.closed) this.socket.pause();
    this.buffers?.setPaused(paused);
  }

  credit(yielding: boolean): number {
    if (this.closed || this.tcp.destroyed) return 0;
    const free = Math.max(0, this.budget.batch - this.out.length);
    if (!yielding || free === 0) return free;
    if (this.room === undefined) {
      addon.tcpState(this.fd, tcpState);
      this.room = this.budget.yieldingRoom(tcpState, performance.now());
    }
    const room = this.room - this.out.inFlight - this.out.length;
    if (room > 0) return Math.min(free, room);
    this.budget.yielded = true;
    this.pollTimer ??= setTimeout(() => this.guard(() => this.poll()), this.pollDelay);
    return 0;
  }

  path(): PathReading | undefined {
    return this.closed || this.tcp.destroyed ? undefined : readTcpPath(this.fd, this.remote);
  }

  later(task: () => void): void {
    process.nextTick(() => this.guard(task));
  }

  guard(task: () => void): void {
    try {
      task();
    } catch (thrown) {
      const error = thrown instanceof Error ? thrown : new Error(String(thrown));
      internalErrors.add();
      this.destroy(error);
      this.onException?.(error);
    }
  }

  /** Finishes our direction only. The link closes when the peer has finished too. */
  end(): void {
    this.out.finish();
    this.socket.end();
  }

  close(error?: Error): void {
    if (this.closed) return;
    if (error instanceof MalformedError) protocolErrors.add();
    this.announceClose(error);
    this.end();
    this.socket.resume();
    const linger = setTimeout(() => this.destroy(), LINGER_MS).unref();
    this.socket.once('close', () => clearTimeout(linger));
  }

  destroy(error?: Error): void {
    this.announceClose(error);
    this.out.finish();
    // libuv refuses to reset a socket that is shutting down, and then leaves it open.
    if (this.socket.writableEnded || this.socket.destroyed) this.socket.destroy();
    else this.tcp.resetAndDestroy();
  }

  private announceClose(error?: Error): void {
    if (this.closed) return;
    this.closed = true;
    clearTimeout(this.pollTimer);
    this.later(() => {
      try {
        this.receiver?.onLinkClose(error);
      } finally {
        this.later(() => this.onClose?.());
      }
    });
  }

  private onRead(bytes: Buffer): void {
    const { inspection } = this;
    if (inspection) {
      bytes = inspection.bytes = Buffer.concat([inspection.bytes, bytes]);
      if (bytes.length < inspection.size) return;
      this.inspection = undefined;
      inspection.look(bytes.subarray(0, inspection.size));
    }
    this.buffers?.onRead(bytes.length);
    this.receiver?.onBytes(bytes);
    if (this.out.length <= MAX_UNREAD_BYTES) return;
    this.out.flush();
    if (this.out.length === 0) return;
    unreadReplies.add();
    this.destroy(new Ended('over_limit', 'the peer asks for replies and does not read them'));
  }

  private onWritten(size: number): void {
    this.stalledMs = 0;
    if (this.closed || this.tcp.destroyed) return;
    this.buffers?.onWritten(size);
    this.batchWindow?.count(size);
    const { batch } = this.budget;
    const now = performance.now();
    const filled = size >= batch;
    if ((filled && batch < MAX_BATCH) || now - this.reviewedAt > BATCH_REVIEW_MS) {
      this.reviewedAt = now;
      addon.tcpState(this.fd, tcpState);
      this.budget.adjustBatch(tcpState, filled);
      if (this.batchWindow?.request(this.budget.batch) === false)
        this.budget.limitBatch(this.batchWindow.size);
      if (this.budget.batch !== batch) addon.limitUnsent(this.fd, this.budget.batch);
    }
    this.room = undefined;
    this.pollDelay = YIELD_POLL_MS;
    // Only handing over what is gathered frees credit.
    if (this.out.length >= this.budget.batch) this.out.flush();
    this.receiver?.onCredit();
  }

  private poll(): void {
    this.pollTimer = this.room = undefined;
    this.pollDelay = Math.min(STALLED_YIELD_POLL_MS, this.pollDelay * 1.25);
    this.receiver?.onCredit();
  }
}

/** A dual-stack socket shows an IPv4 peer as an IPv4-mapped address. */
export function endpoint(address = '', port = 0): Endpoint {
  return { address: address.replace(/^::ffff:(?=\d+\.)/, ''), port };
}
