/**
 * How many bytes a connection may have on its way while traffic yields, on QUIC and on TCP. The window follows
 * the round trip, as in TCP Vegas, so the excess waits in the scheduler, where a call can pass it, and not in the
 * slowest link's queue.
 *
 * Such a window alone would starve beside a flow that fills that queue. So, as in Copa, when the queue does not
 * answer to it, it opens and leaves the transport's own congestion control to compete. From time to time it
 * drains its share of the queue to see whether the other flow has gone.
 */

/** What the path did in about one round trip. */
export interface Round {
  /** Acknowledged in `lengthMs`. */
  readonly bytes: number;
  readonly lengthMs: number;
  /** The least sample of the round, and the least that the path has ever had. */
  readonly rttMs: number;
  readonly baseMs: number;
  /** About how far above the least its other samples lay. */
  readonly spreadMs: number;
}

const PACKET = 1400;
/** Peers acknowledge every second to fourth packet; a smaller window would wait for their timers. */
const LEAST_BYTES = 5 * PACKET;
const FIRST_BYTES = 10 * PACKET;
const MOST_BYTES = 2 ** 30;

/** The queue to keep on the path: enough to fill the link, too little to disturb a call. */
const TARGET_MS = 4;
/** Jitter looks like a queue, but a smaller window does not cure it. So it raises the target, up to this. */
const MAX_TARGET_MS = 15;
const JITTER_ALLOWANCE = 1.25;
/** Jitter is averaged over this long, or over four rounds if they are longer. */
const JITTER_MEMORY_MS = 200;
const AIM = 0.75;
/** A delay that passes within this time is no standing queue. Jitter lengthens it. */
const PASSING_MS = 50;
/** The share by which the window grows in a round with no queue. It doubles while such rounds go on. */
const FIRST_GROWTH = 1 / 16;
const MOST_GROWTH = 1 / 4;
/** Until the first queue it keeps up with slow start. */
const STARTING_GROWTH = 1;
/** With no round for this long, nothing has been yielding, and the window starts again from what flows. */
export const PAUSE_MS = 1000;

/** Yielding is costly when the rate falls below this share of what it was. */
const KEPT_SHARE = 0.6;
/** The same after a bout that ended with a small share, which can afford to lose less. */
const KEPT_OF_SMALL_SHARE = 0.8;
/** A queue that stays above the target for this many rounds, and this long, is another flow's. */
const FOREIGN_ROUNDS = 4;
const FOREIGN_MS = 1000;
/** While yielding is not costly, the queue is more likely that of a very slow link. */
const FOREIGN_AT_NO_COST_MS = 3000;
/** How long it competes before it looks again. The time doubles while the other flow stays. */
const FIRST_BOUT_MS = 2000;
const LONGEST_BOUT_MS = 8000;
/**
 * If in this round of a bout the round trip has risen by this much and the rate has not, the link is ours alone,
 * and the bout ends. If neither has, the transport is holding back, as TCP does until it has won its share.
 */
const LEAST_GAIN = 1.2;
const TELLING_ROUND = 3;
/** One round for the queue to drain, and one to measure the path without it. */
const DRAIN_ROUNDS = 2;
/** For this long after a drain, it competes again as soon as yielding proves costly. */
const TRIAL_MS = 2000;
const SMALL_SHARE = 1 / 3;
/**
 * From a small share, congestion control is restarted this often until the rate has doubled, since a loss may end
 * each start at once. That is for a limited time, because beside many flows a small share is the fair one.
 */
const CATCH_UP_ROUNDS = 3;
const CATCH_UP_MS = 20_000;

export class DelayWindow {
  bytes = FIRST_BYTES;
  private state: 'yielding' | 'competing' | 'draining' = 'yielding';
  /** When the state began, or while yielding when the queue was last within the target, and the rounds since. */
  private since = 0;
  private rounds = 0;
  private lastRound = -Infinity;
  /** The least round trip since the last drain, which is above the path's own if the route has changed. */
  private relearntBaseMs = 0;
  /** How much the round trip varies, within a round or from one to the next, on average. */
  private jitterMs = 0;
  private previousRttMs = 0;
  private growth = STARTING_GROWTH;
  private rateBeforeQueue = 0;
  private rateBeforeBout = 0;
  private rttBeforeBoutMs = 0;
  private boutMs = FIRST_BOUT_MS;
  /** The rate to catch up to in this bout, or 0. */
  private wantedRate = 0;
  private catchUpUntil = 0;
  /** The bytes a millisecond of the last bout, and the end of the trial after it. */
  private boutRate = 0;
  private trialUntil = -Infinity;
  /** The round trip at the end of the last bout, and the share of it that the drain then took away: our share. */
  private boutRttMs = 0;
  private share = 0;

  /**
   * `onBehind` restarts the transport's congestion control. The other flow has taken what this one yielded, and
   * congestion control would otherwise need minutes to win that back.
   */
  constructor(private readonly onBehind: () => void) {}

  /** `filled` says whether traffic used the window. A round in which it did not says nothing of the window. */
  onRound(now: number, round: Round, filled = 2 * round.bytes >= this.bytes): void {
    const rttMs = Math.max(round.rttMs, 0.001);
    const rate = round.bytes / Math.max(round.lengthMs, rttMs);
    this.relearntBaseMs = Math.min(this.relearntBaseMs, rttMs);
    const baseMs = Math.max(round.baseMs, this.relearntBaseMs);
    // The transport may hold traffic to less than the window, and still fill the queue.
    const crowded = round.bytes > FIRST_BYTES && rttMs - baseMs > MAX_TARGET_MS;
    this.rounds++;
    if (now - this.lastRound > PAUSE_MS + rttMs) this.restart(now, rate, rttMs, baseMs);
    else if (this.state === 'competing') this.compete(now, rate, rttMs, round.baseMs);
    else if (this.state === 'draining') this.drain(now, rttMs);
    else if (filled || crowded) this.follow(now, round, rate, rttMs, baseMs);
    else this.enter('yielding', now);
    this.lastRound = now;
    this.previousRttMs = rttMs;
  }

  private restart(now: number, rate: number, rttMs: number, baseMs: number): void {
    this.enter('yielding', now);
    const queued = rttMs - baseMs > TARGET_MS && rate * rttMs > FIRST_BYTES;
    this.growth = queued ? FIRST_GROWTH : STARTING_GROWTH;
    this.resize(Math.max(FIRST_BYTES, rate * (queued ? baseMs + TARGET_MS : 2 * rttMs)));
  }

  private follow(
    now: number,
    { bytes, lengthMs, spreadMs, baseMs: leastEverMs }: Round,
    rate: number,
    rttMs: number,
    baseMs: number,
  ): void {
    const queueMs = rttMs - baseMs;
    const targetMs = Math.min(Math.max(JITTER_ALLOWANCE * this.jitterMs, TARGET_MS), MAX_TARGET_MS);
    // The bound keeps a long queue that fills, or one hiccup, from passing for jitter.
    const variationMs = Math.max(spreadMs, 1.5 * Math.abs(rttMs - this.previousRttMs));
    this.jitterMs +=
      (Math.min(variationMs, 3 * targetMs) - this.jitterMs) * Math.min(lengthMs / JITTER_MEMORY_MS, 1 / 4);
    const forJitterMs = targetMs - TARGET_MS;
    // It aims below the target, so that a queue that is ours is soon seen to be.
    const toAim = (baseMs + AIM * targetMs) / rttMs;
    const empty = queueMs < TARGET_MS / 4 + forJitterMs / 2;
    if (empty) this.grow(bytes);
    else if (queueMs <= targetMs)
      this.resize(this.bytes + Math.max(this.bytes * Math.min((toAim - 1) / 2, MOST_GROWTH), PACKET / 2));
    else if (now - this.since >= PASSING_MS + 4 * forJitterMs)
      this.resize(Math.min(this.bytes, bytes * toAim));
    // A few packets may all have been late by chance, so they do not end the start.
    if (!empty && (bytes > 2 * FIRST_BYTES || this.growth < STARTING_GROWTH)) this.growth = FIRST_GROWTH;

    // A relearnt base may hide another flow's queue, which then seems to go whenever that flow backs off.
    const onTrial = now < this.trialUntil || baseMs - leastEverMs > MAX_TARGET_MS;
    const kept = this.share >= SMALL_SHARE ? KEPT_SHARE : KEPT_OF_SMALL_SHARE;
    const starved = onTrial && !empty && rate < kept * this.boutRate;
    if (queueMs <= targetMs && !starved) return this.enter('yielding', now);
    if (this.rounds === 1) this.rateBeforeQueue = rate;
    const costly = rate < KEPT_SHARE * this.rateBeforeQueue;
    // On a slow link, a queue of our own can stay just above the target.
    const harmless = !costly && queueMs <= MAX_TARGET_MS && this.bytes > FIRST_BYTES;
    const foreign = !harmless && now - this.since >= (costly || onTrial ? FOREIGN_MS : FOREIGN_AT_NO_COST_MS);
    if (this.rounds >= FOREIGN_ROUNDS && (starved || foreign)) this.beginBout(now, rate, rttMs);
  }

  private grow(delivered: number): void {
    if (this.growth === STARTING_GROWTH) return this.resize(this.bytes * (1 + this.growth));
    // A round shows the effect of the window before the last, so growing from that overshoots by one step only.
    this.resize(Math.max(this.bytes + PACKET, delivered * (1 + this.growth)));
    this.growth = Math.min(2 * this.growth, MOST_GROWTH);
  }

  private beginBout(now: number, rate: number, rttMs: number): void {
    this.rateBeforeBout = rate;
    this.rttBeforeBoutMs = rttMs;
    const again = now < this.trialUntil + LONGEST_BOUT_MS;
    this.boutMs = again ? Math.min(2 * this.boutMs, LONGEST_BOUT_MS) : FIRST_BOUT_MS;
    this.enter('competing', now);
    const behind = !again || this.share < SMALL_SHARE;
    if (behind) this.onBehind();
    this.wantedRate = again && behind ? 2 * this.boutRate : 0;
    if (!again) this.catchUpUntil = now + CATCH_UP_MS;
    this.resize(Math.max(2 * this.bytes, again ? this.boutRate * rttMs : 0));
  }

  private compete(now: number, rate: number, rttMs: number, baseMs: number): void {
    this.boutRate += (rate - this.boutRate) / Math.min(this.rounds, 4);
    const futile =
      this.rounds === TELLING_ROUND &&
      rate < LEAST_GAIN * this.rateBeforeBout &&
      rttMs > LEAST_GAIN * this.rttBeforeBoutMs;
    if (this.boutRate >= this.wantedRate) this.wantedRate = 0;
    if (this.wantedRate > 0 && this.rounds % CATCH_UP_ROUNDS === 0 && now < this.catchUpUntil)
      this.onBehind();
    if (now - this.since < this.boutMs && !futile) return this.resize(Math.max(this.bytes, 2 * rate * rttMs));
    this.enter('draining', now);
    this.relearntBaseMs = this.boutRttMs = rttMs;
    this.resize((this.boutRate * baseMs) / 2);
  }

  private drain(now: number, rttMs: number): void {
    if (this.rounds < DRAIN_ROUNDS) return;
    this.enter('yielding', now);
    this.share = 1 - this.relearntBaseMs / this.boutRttMs;
    this.trialUntil = now + TRIAL_MS;
    this.growth = FIRST_GROWTH;
    this.resize(this.boutRate * rttMs);
  }

  private enter(state: DelayWindow['state'], now: number): void {
    this.state = state;
    this.since = now;
    this.rounds = 0;
  }

  private resize(bytes: number): void {
    this.bytes = Math.round(Math.min(Math.max(bytes, LEAST_BYTES), MOST_BYTES));
  }
}
