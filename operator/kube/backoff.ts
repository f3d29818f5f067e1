import { ApiError } from './client.js';

const FIRST_DELAY_MS = 100;

/** Doubles with each failure, with jitter so that many keys do not return together. Honours Retry-After. */
export function retryDelay(failures: number, longestMs: number, error: unknown): number {
  const delay = Math.min(longestMs, FIRST_DELAY_MS * 2 ** (failures - 1)) * (0.75 + Math.random() / 4);
  return Math.max(delay, error instanceof ApiError ? error.retryAfterMs : 0);
}
