/** Twice the usual target, since the link below is itself congestion-controlled and opens in steps. */
export const TARGET_MS = 10;
export const INTERVAL_MS = 100;

/** Controlled Delay (RFC 8289): signals congestion, ever more often, while a queue's delay stays up. */
export class Codel {
  /** When the delay will have been above the target for a whole interval; 0 while it is below. */
  private aboveUntil = 0;
  private signalling = false;
  private nextSignal = 0;
  private count = 0;

  /** Whether the packet that leaves now, after `delay`, is to be dropped or marked. */
  judge(time: number, delay: number, isLast: boolean): boolean {
    if (delay < TARGET_MS || isLast) {
      this.aboveUntil = 0;
      this.signalling = false;
      return false;
    }
    this.aboveUntil ||= time + INTERVAL_MS;
    if (time < (this.signalling ? this.nextSignal : this.aboveUntil)) return false;
    if (this.signalling) {
      this.count++;
    } else {
      // Soon after the last episode, the rate that ended it is the best guess.
      this.count = time - this.nextSignal < 16 * INTERVAL_MS ? Math.max(this.count - 2, 1) : 1;
      this.nextSignal = time;
      this.signalling = true;
    }
    this.nextSignal += INTERVAL_MS / Math.sqrt(this.count);
    return true;
  }
}
