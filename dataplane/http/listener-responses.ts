/** The responses and fields that a listener sends by itself, without asking the main thread. */
import { limitCounter } from '../telemetry/counters.js';
import type { Endpoint } from '../wire/packet.js';
import type { ResponseHead } from '../wire/http-message.js';
import { refusalHead, type Refusal } from '../wire/proxy-status.js';
import type { HttpConnection, Rejection, ServerEvents } from './request-stream.js';

const largeHeaders = limitCounter('header_bytes');

/**
 * An Alt-Svc value (RFC 7838): HTTP/3 is on the same port number, and clients may remember that for a day.
 */
export function altSvc(local: Endpoint): string {
  return `h3=":${local.port}"; ma=86400`;
}

/** Reports a refusal that the listener makes by itself, and gives the response for it. */
export function reject(
  events: ServerEvents,
  { remote, version }: HttpConnection,
  refusal: Refusal,
): ResponseHead {
  events.onRejected?.({
    remote,
    version,
    status: refusal.status,
    error: refusal.error,
    cause: refusal.details,
  });
  return refusalHead(refusal);
}

export type HandshakeFailure = Omit<Rejection, 'remote' | 'version'>;

export function failedHandshake(overCertificate: boolean, reason: string): HandshakeFailure {
  return overCertificate
    ? { status: 0, error: 'tls_certificate_error', cause: `the client refused our certificate: ${reason}` }
    : { status: 0, error: 'tls_protocol_error', cause: `the TLS handshake failed: ${reason}` };
}

export function withLength({ status, fields }: ResponseHead, content: Buffer): ResponseHead {
  return { status, fields: { ...fields, 'content-length': String(content.length) } };
}

export function malformedRequest(details: string): Refusal {
  return { status: 400, error: 'http_request_error', details };
}

/** Counts the event too. */
export function headersTooLarge(): Refusal {
  largeHeaders.add();
  return { status: 431, error: 'http_request_error', details: 'the header section is too large' };
}
