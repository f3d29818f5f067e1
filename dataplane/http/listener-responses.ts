/** The responses and fields that a listener sends by itself, without asking the main thread. */
import { limitCounter } from '../telemetry/counters.js';
import type { Endpoint } from '../wire/packet.js';
import type { Refusal } from '../wire/proxy-status.js';

const largeHeaders = limitCounter('header_bytes');

/**
 * An Alt-Svc value (RFC 7838): HTTP/3 is on the same port number, and clients may remember that for a day.
 */
export function altSvc(local: Endpoint): string {
  return `h3=":${local.port}"; ma=86400`;
}

export function malformedRequest(details: string): Refusal {
  return { status: 400, error: 'http_request_error', details };
}

/** Counts the event too. */
export function headersTooLarge(): Refusal {
  largeHeaders.add();
  return { status: 431, error: 'http_request_error', details: 'the header section is too large' };
}
