/**
 * Checks passwords against htpasswd hashes, one at a time on a thread of their own. Anyone who knows a
 * user's name can ask for a check, so users take turns, and wrong passwords get a bounded share of a core.
 */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import { limitCounter } from '../../../telemetry/counters.js';
import { overLimit } from '../requests/refusal.js';
import type { PasswordCheck } from './password-thread.js';

export const MAX_CHECKS_PER_USER = 4;
/** Admits 1,000 clients that arrive at once, each with its own password. */
const MAX_CHECKS = 1024;
const CACHED_CHECKS = 4096;
/** After a wrong password the thread rests this many times as long as it worked: a quarter of a core. */
const REST_FACTOR = 3;
/** The longest that htpasswd takes. The work of an MD5 hash grows with the length. */
const MAX_PASSWORD_LENGTH = 255;

const tooMany = limitCounter('password_checks');

interface Waiting extends PasswordCheck {
  resolve(matches: boolean): void;
  reject(error: unknown): void;
}

export class Passwords {
  /** Wrong passwords are kept apart, so that guessing cannot push a right one out. */
  private readonly right = new LRUCache<string, true>({ max: CACHED_CHECKS });
  private readonly wrong = new LRUCache<string, true>({ max: CACHED_CHECKS });
  private readonly pending = new Map<string, Promise<boolean>>();
  /** By user, in the order of their turns. */
  private readonly queues = new Map<string, Waiting[]>();
  private thread?: Promise<Worker>;
  private working = false;

  /** `digestOf` is keyed, so that the caches give no password away. */
  constructor(private readonly digestOf: (text: string) => string) {}

  /** Throws `Refused` where too many wait. */
  async matches(user: string, password: string, hash: string): Promise<boolean> {
    const key = this.digestOf(`${hash}\n${password}`);
    if (this.right.get(key)) return true;
    if (this.wrong.get(key) || password.length > MAX_PASSWORD_LENGTH) return false;
    const underWay = this.pending.get(key);
    if (underWay) return underWay;
    const queue = this.queues.get(user) ?? [];
    if (queue.length >= MAX_CHECKS_PER_USER || this.pending.size >= MAX_CHECKS) {
      throw overLimit(tooMany, 'too many passwords are being checked');
    }
    const verdict = new Promise<boolean>((resolve, reject) =>
      queue.push({ password, hash, resolve, reject }),
    );
    this.queues.set(user, queue);
    this.pending.set(key, verdict);
    if (!this.working) void this.work();
    try {
      ((await verdict) ? this.right : this.wrong).set(key, true);
      return await verdict;
    } finally {
      this.pending.delete(key);
    }
  }

  private async work(): Promise<void> {
    this.working = true;
    // A Map's iterator also reaches what is added meanwhile, so a user who is put back comes last.
    for (const [user, queue] of this.queues) {
      const waiting = queue.shift()!;
      try {
        await this.check(waiting);
      } catch (error) {
        this.thread = undefined;
        waiting.reject(error);
      }
      this.queues.delete(user);
      if (queue.length > 0) this.queues.set(user, queue);
    }
    this.working = false;
  }

  private async check({ password, hash, resolve }: Waiting): Promise<void> {
    const thread = await (this.thread ??= startThread());
    const startedAt = performance.now();
    thread.postMessage({ password, hash } satisfies PasswordCheck);
    const [matches] = await once(thread, 'message');
    resolve(matches === true);
    if (!matches) await sleep(REST_FACTOR * (performance.now() - startedAt));
  }
}

/** Resolves once it has loaded its libraries, which the first check must not be charged for. */
async function startThread(): Promise<Worker> {
  const thread = new Worker(new URL('./password-thread.js', import.meta.url), { name: 'passwords' });
  thread.postMessage({ password: '', hash: '' } satisfies PasswordCheck);
  await once(thread, 'message');
  thread.unref();
  return thread;
}
