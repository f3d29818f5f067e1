/** The flow-control window and the unacknowledged data of a QUIC connection, drawn from the budget. */
import type { Account } from './budget.js';
import { Window, type WindowKind } from './window.js';

const MIB = 1 << 20;

/** QUIC fixes this at the handshake, so only the connection's window can follow the budget. */
const STREAM_WINDOW = 4 * MIB;
/**
 * The minimum is what an unauthenticated connection gets. At the maximum, fifteen stalled tunnels block no
 * other, if the budget allows that much.
 */
const RECEIVE: WindowKind = { least: MIB / 4, ample: 2.25 * MIB, most: 16 * STREAM_WINDOW };
const SEND: WindowKind = { least: MIB / 4, ample: 2 * MIB, most: 16 * MIB };

export interface QuicFlowControl {
  setWindows(receive: number, send: number): void;
  readonly unacknowledgedBytes: number;
}

export class QuicWindows {
  private readonly receive: Window;
  private readonly send: Window;
  private readonly paused = new Set<number>();
  /**
   * Credit cannot be revoked (RFC 9000 section 4.1), so after the window shrinks the peer may still send this
   * much beyond it.
   */
  private excessCredit = 0;
  private unacknowledged = 0;

  constructor(
    account: Account,
    private readonly quic: QuicFlowControl,
  ) {
    this.receive = new Window(account, RECEIVE, {
      pinned: () => this.receive.size + this.excessCredit - (this.paused.size > 0 ? 0 : RECEIVE.least),
      onResize: (size, before) => {
        this.excessCredit += Math.max(0, before - size);
        this.apply();
      },
    });
    this.send = new Window(account, SEND, {
      pinned: () => this.unacknowledged,
      onResize: () => this.apply(),
      onReview: () => (this.unacknowledged = quic.unacknowledgedBytes),
    });
    this.apply();
    this.receive.open();
    this.send.open();
  }

  onReceived(bytes: number, openStreams: number): void {
    this.excessCredit = Math.max(0, this.excessCredit - bytes);
    this.receive.most = Math.min(RECEIVE.most, RECEIVE.least + openStreams * STREAM_WINDOW);
    this.receive.use(bytes);
  }

  onSent(bytes: number): void {
    this.send.use(bytes);
  }

  /**
   * A paused stream's unread data occupies the connection's window, so that grows to keep other streams
   * moving.
   */
  setPaused(stream: number, paused: boolean): void {
    this.paused[paused ? 'add' : 'delete'](stream);
    this.receive.mayShrink = this.paused.size === 0;
    if (!paused) return;
    this.receive.most = RECEIVE.most;
    this.receive.request(RECEIVE.least + this.paused.size * STREAM_WINDOW);
    this.receive.pin();
  }

  close(): void {
    this.receive.close();
    this.send.close();
  }

  private apply(): void {
    this.quic.setWindows(this.receive.size, this.send.size);
  }
}
