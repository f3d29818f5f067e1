import type { Counter } from '../../../telemetry/counters.js';
import type { Fields } from '../../../wire/http-message.js';
import type { Refusal } from '../../../wire/proxy-status.js';

/** Thrown by any step of admission. `error` is a proxy error type of RFC 9209 section 2.3. */
export class Refused extends Error {
  readonly refusal: Refusal;

  constructor(status: number, error: string, details: string, fields?: Fields) {
    super(details);
    this.refusal = { status, error, details, fields };
  }
}

export function malformed(details: string): Refused {
  return new Refused(400, 'http_request_error', details);
}

export function overLimit(limit: Counter, details: string): Refused {
  limit.add();
  return new Refused(429, 'connection_limit_reached', details);
}

/** Another pod, or this one a little later, may take the request. */
export function unavailable(details: string): Refused {
  return new Refused(503, 'proxy_internal_response', details, { 'retry-after': '1' });
}
