/** An issuer's published keys. The last good set stays in use while the issuer is unreachable. */
import type { JsonWebKey } from 'node:crypto';
import { z } from 'zod';
import { jwkProblem } from '../../../contract/keys/key-material.js';
import type { Log } from '../../../telemetry/log.js';

/** How long a withdrawn key may still be trusted. */
const REFRESH_MS = 300_000;
/** Anyone can present a token with an unknown key, and so cause a fetch. Fetches are at least this far apart. */
export const MIN_FETCH_INTERVAL_MS = 5000;
/** After a failure, so that its warning clears soon even if no client asks. */
const RETRY_MS = 10_000;
const FETCH_TIMEOUT_MS = 5000;
/** Real key sets are a few KiB. */
const MAX_KEY_SET_BYTES = 1 << 20;

const keySet = z.object({ keys: z.array(z.looseObject({ kty: z.string().optional() }).catch({})) });

async function download(url: string): Promise<JsonWebKey[]> {
  // A redirect could lead away from https.
  const response = await fetch(url, { redirect: 'error', signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
  if (!response.ok || !response.body) throw new Error(`it answered ${response.status}`);
  let body = Buffer.alloc(0);
  for await (const chunk of response.body) {
    body = Buffer.concat([body, chunk]);
    if (body.length > MAX_KEY_SET_BYTES) throw new Error('the answer is larger than 1 MiB');
  }
  const parsed = keySet.safeParse(JSON.parse(body.toString()));
  if (!parsed.success) throw new Error('the answer is not a JWKS');
  // RFC 7517 section 5: a key that is not understood is ignored.
  return parsed.data.keys.filter((key) => !jwkProblem(key));
}

export class RemoteKeys {
  /** Undefined until a fetch has succeeded. A new array means changed keys. */
  keys?: readonly JsonWebKey[];
  /** Why no JWT, or none under a new key, can be verified now. */
  problem?: string;
  private retry?: NodeJS.Timeout;
  private closed = false;
  private fetching?: Promise<void>;
  private fetchedAt = -Infinity;
  private readonly timer = setInterval(() => void this.refresh(), REFRESH_MS).unref();

  constructor(
    readonly url: string,
    private readonly log: Log,
    private readonly onChange: () => void,
  ) {
    void this.refresh();
  }

  /** Never rejects. */
  async refresh(): Promise<void> {
    if (!this.fetching && performance.now() - this.fetchedAt >= MIN_FETCH_INTERVAL_MS) {
      this.fetchedAt = performance.now();
      this.fetching = this.fetch().finally(() => (this.fetching = undefined));
    }
    await this.fetching;
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    clearTimeout(this.retry);
  }

  private async fetch(): Promise<void> {
    const host = URL.parse(this.url)?.host;
    clearTimeout(this.retry);
    try {
      const keys = await download(this.url);
      this.problem = keys.length > 0 ? undefined : `${host} publishes no key that can verify a JWT`;
      if (JSON.stringify(keys) === JSON.stringify(this.keys)) return;
      this.keys = keys;
      this.onChange();
    } catch (error) {
      const reason = String(error instanceof Error ? (error.cause ?? error.message) : error);
      this.log.warn({ host, reason }, 'cannot fetch the keys at auth.jwt.jwksUrl');
      const effect = this.keys ? 'the last keys stay in use' : 'JWTs are refused';
      this.problem = `cannot fetch auth.jwt.jwksUrl from ${host} (${reason}); ${effect}`;
      if (!this.closed) this.retry = setTimeout(() => void this.refresh(), RETRY_MS).unref();
    }
  }
}
