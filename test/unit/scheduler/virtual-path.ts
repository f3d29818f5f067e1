/** A bottleneck with a drop-tail queue, which senders share packet by packet in virtual time. */
import { PACKET, type Sender } from './virtual-senders.js';

const STEP_MS = 0.25;

export class VirtualPath {
  now = 0;
  jitterMs = 0;
  private readonly senders: Sender[] = [];
  private readonly reports: { sender: Sender; sent: number; due: number; wait?: number }[] = [];
  private freeAt = 0;
  private extraMs = 0;

  constructor(
    public mbit: number,
    public roundTripMs: number,
    readonly queueMs: number,
    private seed = 8289,
  ) {}

  add<Kind extends Sender>(sender: Kind): Kind {
    this.senders.push(sender);
    return sender;
  }

  /** Gives each sender's share of the link in that time, and the 99th percentile of its packets' waits. */
  run(seconds: number) {
    for (const sender of this.senders) [sender.delivered, sender.waits] = [0, []];
    for (const end = this.now + 1000 * seconds; this.now < end; this.now += STEP_MS) this.step();
    return this.senders.map(({ delivered, waits }) => ({
      share: delivered / (this.mbit * 125_000 * seconds),
      waitMs: waits.sort((a, b) => a - b)[Math.floor(0.99 * waits.length)]!,
    }));
  }

  private random() {
    return (this.seed = (this.seed * 48_271) % 2_147_483_647) / 2_147_483_647;
  }

  private step() {
    const { now, reports } = this;
    // As on a radio link, acknowledgements that leave together are late together, and keep their order.
    if (now % 20 === 0) this.extraMs = this.random() * this.jitterMs;
    while (reports[0] && reports[0].due + this.extraMs <= now) {
      const { sender, sent, wait } = reports.shift()!;
      if (wait === undefined) sender.onLoss(now, sent);
      else {
        sender.onAck(now, sent);
        sender.delivered += PACKET;
        sender.waits.push(wait);
      }
      sender.inFlight -= PACKET;
    }
    for (const sender of this.random() < 0.5 ? this.senders : this.senders.toReversed()) {
      while (sender.active && sender.inFlight < sender.limit) this.send(sender);
    }
  }

  private send(sender: Sender) {
    const wait = Math.max(0, this.freeAt - this.now);
    const fits = wait <= this.queueMs;
    if (fits) this.freeAt = this.now + wait + PACKET / (this.mbit * 125);
    sender.inFlight += PACKET;
    this.reports.push({
      sender,
      sent: this.now,
      due: this.freeAt + this.roundTripMs,
      wait: fits ? wait : undefined,
    });
  }
}
