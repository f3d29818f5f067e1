import { setTimeout as sleep } from 'node:timers/promises';

/** Generous, because a deadline only decides how soon a broken test says so. */
export const DEADLINE_MS = 30_000;

/** Polls until `probe` returns something truthy. A probe that throws is tried again. */
export async function waitFor<T>(
  what: string,
  probe: () => T | Promise<T>,
  timeout = DEADLINE_MS,
): Promise<NonNullable<Exclude<T, false>>> {
  const deadline = Date.now() + timeout;
  for (let pause = 10; ; pause = Math.min(pause * 1.5, 250)) {
    let cause: unknown;
    try {
      const value = await probe();
      if (value) return value as NonNullable<Exclude<T, false>>; // truthy, which TypeScript cannot narrow for T
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}`, { cause });
    await sleep(pause);
  }
}

/** Things that arrive in order. A test takes out the ones that it expects and may inspect the rest. */
export class Inbox<T> {
  readonly items: T[] = [];
  private readonly waiters = new Set<() => void>();
  private failure?: Error;

  push(item: T): void {
    this.items.push(item);
    for (const wake of this.waiters) wake();
  }

  /** Nothing more will come: those who wait in vain get this error. */
  end(failure: Error): void {
    this.failure ??= failure;
    for (const wake of this.waiters) wake();
  }

  /** Removes and returns the oldest item that matches. */
  take(what: string, matches: (item: T) => unknown = () => true, timeout = DEADLINE_MS): Promise<T> {
    const { stack } = new Error();
    return new Promise((resolve, reject) => {
      const settle = () => {
        clearTimeout(timer);
        this.waiters.delete(look);
      };
      const fail = (why: string) => {
        settle();
        const seen = JSON.stringify(this.items.slice(-8)).slice(0, 2000);
        const error = new Error(`Waiting for ${what}: ${why}. Last unclaimed: ${seen}`);
        reject(Object.assign(error, { stack: stack?.replace(/^Error/, String(error)) }));
      };
      const look = () => {
        const index = this.items.findIndex(matches);
        if (index >= 0) {
          settle();
          resolve(this.items.splice(index, 1)[0]!);
        } else if (this.failure) fail(this.failure.message);
      };
      const timer = setTimeout(fail, timeout, 'timed out');
      this.waiters.add(look);
      look();
    });
  }
}
