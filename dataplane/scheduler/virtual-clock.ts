/**
 * Tells sparse flows, such as calls and page loads, from bulk ones, even while nothing is queued.
 *
 * It is the virtual time of fair queueing: it advances with the bytes of the busiest flow. A flow that sends
 * less falls behind, and is sparse until it has caught up. Flows that send alike keep up, and none is sparse.
 */

/** A flow is sparse while it is this far behind. */
const SPARSE_LAG = 16 * 1024;
/** No flow falls further behind, so a new or quiet one is sparse for this less `SPARSE_LAG` bytes. */
const MAX_LAG = 32 * 1024;
/** A flow that has been silent for longer is as a new one, of which nothing is known. */
export const RECENT_MS = 2000;

export interface Sender {
  /** The virtual time at which its last packet ended. */
  finish: number;
  lastSent: number;
}

export class VirtualClock {
  private time = 0;

  isSparse({ finish }: Sender): boolean {
    return this.time - finish > SPARSE_LAG;
  }

  /**
   * Counts bytes that were sent at the real time `now`. Returns true if they show a sparse flow that runs
   * beside a bulk one. The start of a download is sparse too, but does not show that.
   */
  charge(sender: Sender, bytes: number, now: number): boolean {
    const earliest = this.time - MAX_LAG;
    const outrun = sender.finish < earliest && bytes < SPARSE_LAG && now - sender.lastSent < RECENT_MS;
    sender.lastSent = now;
    sender.finish = Math.max(sender.finish, earliest) + bytes;
    if (sender.finish > this.time) this.time = sender.finish;
    return outrun;
  }
}
