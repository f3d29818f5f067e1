import { IGNORE_STREAM, type RequestStream } from '../../../http/request-stream.js';
import { isForwarded, type RequestHead } from '../../../wire/http-message.js';
import { type Refusal, refusalHead } from '../../../wire/proxy-status.js';

/** `details` may quote the request, and must not be taken for markup. */
const PLAIN_TEXT = { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff' };

/** A browser shows the response to an http:// URL as the page, so that has the cause as its content too. */
export function sendRefusal(stream: RequestStream, request: RequestHead, refusal: Refusal): void {
  stream.receiver = IGNORE_STREAM;
  const { status, fields } = refusalHead(refusal);
  if (!isForwarded(request) || request.method === 'HEAD') return stream.respond({ status, fields });
  const page = Buffer.from(`The proxy answered ${status}: ${refusal.details}.\n`);
  stream.reply({ status, fields: { ...fields, ...PLAIN_TEXT } }, page);
}
