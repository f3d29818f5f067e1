/**
 * The kernel's buffers of one TCP socket, which count against the pod's cgroup. The kernel sizes them better
 * than we could, so it is left to do so, and overruled only when the budget cannot pay for its choice.
 */
import type { Socket } from 'node:net';
import type { Account } from '../memory/budget.js';
import { Window, type WindowKind } from '../memory/window.js';
import { SocketColumn } from '../native/boundary.js';
import { addon } from './addon.js';

/** The least is the kernel's own first size. The most is left to `tcp_rmem` and `tcp_wmem`. */
const RECEIVE: WindowKind = { least: 128 * 1024, most: 64 * 1024 * 1024, inKernel: true };
const SEND: WindowKind = { least: 64 * 1024, most: 64 * 1024 * 1024, inKernel: true };
/** The kernel is asked after this share of a buffer has passed through it. */
const MEASURE_SHARE = 1 / 4;

const memory = new Float64Array(SocketColumn.Width);

export function descriptorOf(socket: Socket): number {
  // Node has no public way to a socket's descriptor, and no other way to TCP_INFO.
  const fd = (socket as { _handle?: { fd?: number } })._handle?.fd;
  if (fd === undefined || fd < 0) throw new Error('the connection closed during its handshake');
  return fd;
}

export class TcpBuffers {
  private readonly fd: number;
  private readonly receive: Window;
  private readonly send: Window;
  /** Once the kernel has been overruled on a receive buffer it does not grow it again, so we must. */
  private receiveIsOurs = false;
  /** 0 while the kernel chooses. */
  private sendLimit = 0;
  private paused = false;
  private unread = 0;
  private queued = 0;
  /** Since the kernel was last asked. */
  private read = 0;
  private written = 0;

  /** It gives all back when the socket closes. */
  constructor(
    account: Account,
    private readonly socket: Socket,
  ) {
    this.fd = descriptorOf(socket);
    this.receive = new Window(account, RECEIVE, {
      pinned: () => (this.paused ? Math.max(this.unread, this.receive.size) : 0),
      onResize: (size, before) => (this.receiveIsOurs || size < before) && this.limitReceive(),
      onReview: () => (this.paused || this.read > 0) && this.measureReceive(),
    });
    this.send = new Window(account, SEND, {
      pinned: () => this.queued,
      onReview: () => this.queued + this.written > 0 && this.measureSend(),
    });
    socket.once('close', () => {
      this.receive.close();
      this.send.close();
    });
  }

  onRead(bytes: number): void {
    if (this.receiveIsOurs) return this.receive.use(bytes);
    this.receive.count(bytes);
    if ((this.read += bytes) >= this.receive.size * MEASURE_SHARE) this.measureReceive();
  }

  /** While a socket is not read, its receive buffer fills. Returns whether the charge rose. */
  setPaused(paused: boolean): boolean {
    this.paused = paused;
    if (paused && this.read > 0) this.measureReceive();
    return paused && this.receive.pin();
  }

  onWritten(bytes: number): void {
    this.send.count(bytes);
    if ((this.written += bytes) >= this.send.size * MEASURE_SHARE) this.measureSend();
  }

  private measureReceive(): void {
    this.read = 0;
    if (this.socket.destroyed) return;
    addon.socketMemory(this.fd, memory);
    this.unread = memory[SocketColumn.Unread]!;
    if (!this.receiveIsOurs && !this.receive.request(memory[SocketColumn.ReceiveBuffer]!))
      this.limitReceive();
  }

  private limitReceive(): void {
    this.receiveIsOurs = true;
    if (!this.socket.destroyed) addon.limitTcpReceiveBuffer(this.fd, this.receive.size);
  }

  private measureSend(): void {
    this.written = 0;
    if (this.socket.destroyed) return;
    addon.socketMemory(this.fd, memory);
    this.queued = memory[SocketColumn.Queued]!;
    // The queue can double within a round trip.
    const limit = this.send.request(2 * this.queued) ? 0 : this.send.size;
    if (limit !== this.sendLimit) addon.limitTcpSendBuffer(this.fd, (this.sendLimit = limit));
    this.send.pin();
  }
}
