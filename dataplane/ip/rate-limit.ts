/** A token bucket that starts full and needs no timer. */
export class RateLimit {
  private spent = 0;
  private updated = 0;

  constructor(
    private readonly burst: number,
    private readonly perSecond: number,
  ) {}

  take(amount: number, now: number): boolean {
    this.spent = Math.max(0, this.spent - ((now - this.updated) * this.perSecond) / 1000);
    this.updated = now;
    if (this.spent + amount > this.burst) return false;
    this.spent += amount;
    return true;
  }
}
