/** Senders that always have data, for a `VirtualPath`. Windows are in bytes, and times in milliseconds. */
import { SendBudget } from '../../../dataplane/http/tls/send-budget.js';
import { TcpColumn } from '../../../dataplane/native/boundary.js';
import { DelayWindow } from '../../../dataplane/scheduler/delay-window.js';

export const PACKET = 1400;

export abstract class Sender {
  active = true;
  delivered = 0;
  inFlight = 0;
  /** How long each delivered packet waited at the bottleneck. */
  waits: number[] = [];
  abstract readonly limit: number;

  onAck(_now: number, _sent: number) {}
  onLoss(_now: number, _sent: number) {}
}

/** One that keeps a fixed amount on its way, as BBR does when its window limits it. */
export class SteadySender extends Sender {
  constructor(readonly limit: number) {
    super();
  }
}

/** RFC 9438, with the two things that Linux adds: HyStart, and 5% of growth a round until the first loss. */
export class CubicSender extends Sender {
  protected window = 10 * PACKET;
  protected threshold = Infinity;
  protected baseMs = Infinity;
  private recoveringUntil = 0;
  /** The window at the last loss, and the curve that leads back to it. */
  private highest = 0;
  private curve?: { began: number; origin: number; seconds: number; reno: number };

  constructor(private readonly hyStart = true) {
    super();
  }

  get limit() {
    return this.window;
  }

  override onAck(now: number, sent: number) {
    const rttMs = now - sent;
    this.baseMs = Math.min(this.baseMs, rttMs);
    if (this.hyStart && this.window >= 16 * PACKET && rttMs > this.baseMs + Math.max(4, this.baseMs / 8))
      this.threshold = Math.min(this.threshold, this.window);
    if (this.inFlight + 2 * PACKET < this.window || sent < this.recoveringUntil) return;
    if (this.window < this.threshold) return void (this.window += PACKET);
    const origin = Math.max(this.highest, this.window);
    const seconds = Math.cbrt((origin - this.window) / PACKET / 0.4);
    const curve = (this.curve ??= { began: now, origin, seconds, reno: this.window });
    curve.reno += (0.53 * PACKET * PACKET) / this.window;
    const cubic = curve.origin + 0.4 * PACKET * ((now - curve.began) / 1000 - curve.seconds) ** 3;
    const gain = Math.min((Math.max(cubic, curve.reno) - this.window) / this.window, 0.5);
    this.window += PACKET * Math.max(gain, this.highest === 0 ? 0.05 : 0);
  }

  override onLoss(now: number, sent: number) {
    if (sent < this.recoveringUntil) return;
    [this.recoveringUntil, this.curve] = [now, undefined];
    this.highest = this.window < this.highest ? 0.85 * this.window : this.window;
    this.window = this.threshold = Math.max(2 * PACKET, 0.7 * this.window);
  }

  protected forgetLosses() {
    [this.highest, this.curve] = [0, undefined];
  }
}

/** CUBIC under a `DelayWindow`, whose rounds are measured as the addon measures them. */
export class QuicSender extends CubicSender {
  yielding = true;
  private readonly delay = new DelayWindow(() => {
    this.forgetLosses();
    this.threshold = Infinity;
  });
  private round = { began: 0, bytes: 0, rttMs: Infinity };

  constructor() {
    super(false);
  }

  override get limit() {
    return Math.min(super.limit, this.yielding ? this.delay.bytes : Infinity);
  }

  override onAck(now: number, sent: number) {
    super.onAck(now, sent);
    const { round } = this;
    round.bytes += PACKET;
    round.rttMs = Math.min(round.rttMs, now - sent);
    if (sent < round.began) return;
    const lengthMs = now - round.began;
    if (this.yielding)
      this.delay.onRound(now, { ...round, lengthMs, spreadMs: lengthMs - round.rttMs, baseMs: this.baseMs });
    this.round = { began: now, bytes: 0, rttMs: Infinity };
  }
}

/** CUBIC under a `SendBudget`, which sees only the kernel's moving averages. */
export class TcpSender extends CubicSender {
  yielding = true;
  private readonly budget = new SendBudget(() => this.forgetLosses());
  private readonly state = new Float64Array(TcpColumn.Width);
  private room = 10 * PACKET;

  override get limit() {
    return Math.min(super.limit, this.yielding ? this.room : Infinity);
  }

  override onAck(now: number, sent: number) {
    super.onAck(now, sent);
    const { state, budget } = this;
    const error = 1000 * (now - sent) - state[TcpColumn.Rtt]!;
    state[TcpColumn.Rtt]! += state[TcpColumn.Acked] === 0 ? error : error / 8;
    if (state[TcpColumn.Acked])
      state[TcpColumn.RttDeviation]! += (Math.abs(error) - state[TcpColumn.RttDeviation]!) / 4;
    state[TcpColumn.MinRtt] = 1000 * this.baseMs;
    state[TcpColumn.Acked]! += PACKET;
    state[TcpColumn.Outstanding] = this.inFlight;
    if (!this.yielding) return;
    budget.yielded ||= this.inFlight >= this.room;
    this.room = this.inFlight + budget.yieldingRoom(state, now);
  }
}
