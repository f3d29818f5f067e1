/** A staggered race, as in Happy Eyeballs (RFC 8305 section 5). */

export type Attempt<Result> = (signal: AbortSignal) => Promise<Result>;

/**
 * Starts each attempt when the one before it has failed or has had its head start. The first to succeed
 * wins and the others are aborted. If all fail, the AggregateError holds their errors in their order.
 */
export function firstSuccess<Result extends { close(): void }>(
  attempts: readonly Attempt<Result>[],
  headStartMs: number,
  signal: AbortSignal,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    const running = new Set<AbortController>();
    const errors: unknown[] = [];
    let started = 0;
    let settled = false;
    let timer: NodeJS.Timeout | undefined;

    function settle(): void {
      settled = true;
      clearTimeout(timer);
      signal.removeEventListener('abort', abort);
      for (const loser of running) loser.abort();
    }

    function abort(): void {
      settle();
      reject(signal.reason);
    }

    function startNext(): void {
      clearTimeout(timer);
      if (started === attempts.length) {
        if (running.size > 0) return;
        settle();
        return reject(new AggregateError(errors));
      }
      const index = started++;
      const controller = new AbortController();
      running.add(controller);
      timer = setTimeout(startNext, headStartMs);
      attempts[index]!(controller.signal).then(
        (result) => {
          running.delete(controller);
          if (settled) return result.close();
          settle();
          resolve(result);
        },
        (error: unknown) => {
          running.delete(controller);
          errors[index] = error;
          if (!settled) startNext();
        },
      );
    }

    if (signal.aborted) return abort();
    signal.addEventListener('abort', abort);
    startNext();
  });
}

/** Settles as `work` does, or rejects with `late()` once `ms` have passed. */
export function withDeadline<Result>(work: Promise<Result>, ms: number, late: () => Error): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(late()), ms);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
