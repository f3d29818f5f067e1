/** What becomes of a head on its way through the proxy, in either direction (RFC 9110 section 7.6). Pure. */
import type { FieldLine } from '../../../http/header-coding/field-line.js';
import { listItems, type RequestHead, urlAuthority } from '../../../wire/http-message.js';
import { MalformedError } from '../../../wire/malformed.js';
import { nextHopStatus, PROXY_NAME } from '../../../wire/proxy-status.js';

/** Fields about one connection, or for the proxy alone. Trailers are not passed on, so `Trailer` is not. */
const HOP_BY_HOP = [
  'connection',
  'http2-settings',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
];

/** Node's client would change a method in lower case into another. */
const METHOD = /^[A-Z][A-Z\d_-]*$/;
const PATH = /^\/[!"$-~\x80-\xff]*$/;
const VALUE = /^[\t -~\x80-\xff]*$/;
/** Fifteen digits are exact as a number. */
const LENGTH = /^\d{1,15}$/;

export interface OriginRequest {
  readonly method: string;
  readonly path: string;
  /** Without the fields that frame the content. */
  readonly lines: readonly FieldLine[];
  /** Of the content, if the client has said. */
  readonly length: number | undefined;
  /** Whether the head is to go out before any content has come. */
  readonly announcesContent: boolean;
  /** `Max-Forwards` forbids passing it on. */
  readonly endsHere: boolean;
}

function endToEnd(lines: readonly FieldLine[], alsoLeftOut: readonly (string | undefined)[]): FieldLine[] {
  const nominated = lines.flatMap(([name, value]) => (name === 'connection' ? listItems(value) : []));
  const leftOut = new Set([...HOP_BY_HOP, ...nominated, ...alsoLeftOut]);
  return lines.filter(([name]) => !leftOut.has(name));
}

/** `version` is the client's, for `Via`. Throws a MalformedError. */
export function toOrigin(head: RequestHead, version: string, credentialHeader?: string): OriginRequest {
  const { method, path = '', fields } = head;
  if (!METHOD.test(method)) throw new MalformedError('the method must be in upper case');
  if (!PATH.test(path) && !(path === '*' && method === 'OPTIONS')) {
    throw new MalformedError('the path must start with a slash, and have no space, control character or "#"');
  }
  const { 'content-length': length, 'transfer-encoding': coding, 'max-forwards': hops = '' } = fields;
  if (length !== undefined && (!LENGTH.test(length) || coding !== undefined)) {
    throw new MalformedError('Content-Length must be one number, and cannot go with Transfer-Encoding');
  }
  const countsHops = ['TRACE', 'OPTIONS'].includes(method) && LENGTH.test(hops);
  const passed = { ...fields, ...(countsHops && { 'max-forwards': String(Number(hops) - 1) }) };
  const lines: FieldLine[] = [
    // The policy has judged the URL, so the client's own Host is not passed on (RFC 9112 section 3.2.2).
    ['host', urlAuthority(head)],
    ...endToEnd(Object.entries(passed), ['host', 'content-length', credentialHeader]),
    ['via', `${version} ${PROXY_NAME}`],
  ];
  const [faulty] = lines.find(([, value]) => !VALUE.test(value)) ?? [];
  if (faulty) throw new MalformedError(`the field "${faulty.slice(0, 64)}" has a control character`);
  return {
    method,
    path,
    lines,
    length: length === undefined ? undefined : Number(length),
    announcesContent: length !== undefined || coding !== undefined || 'expect' in fields,
    endsHere: countsHops && Number(hops) === 0,
  };
}

export interface OriginResponse {
  readonly statusCode?: number;
  readonly httpVersion: string;
  /** Names and values in turn. */
  readonly rawHeaders: readonly string[];
}

/** The lines for the client. Throws a MalformedError for a response that must not be passed on. */
export function toClient(
  { statusCode = 0, httpVersion, rawHeaders }: OriginResponse,
  nextHop: string,
): FieldLine[] {
  // A browser answers a 407 by asking its user for the proxy's password.
  if (statusCode < 100 || statusCode > 599 || statusCode === 101 || statusCode === 407) {
    throw new MalformedError(`the origin answered ${statusCode}, which is not for it to send`);
  }
  const lines: FieldLine[] = [];
  for (let i = 0; i < rawHeaders.length; i += 2)
    lines.push([rawHeaders[i]!.toLowerCase(), rawHeaders[i + 1]!.replace(/^[ \t]+|(?<![ \t])[ \t]+$/g, '')]);
  const valuesOf = (wanted: string): string[] =>
    lines.flatMap(([name, value]) => (name === wanted ? [value] : []));
  const [codings, lengths] = [valuesOf('transfer-encoding'), valuesOf('content-length')];
  if (codings.length > 0 && codings.join().toLowerCase() !== 'chunked') {
    throw new MalformedError('the origin used a transfer coding other than chunked');
  }
  if (lengths.length > 0 && (codings.length > 0 || !LENGTH.test(lengths.join()))) {
    throw new MalformedError('the origin gave its content more than one length');
  }
  const passed = endToEnd(lines, ['content-length']);
  if (statusCode < 200) return passed;
  // RFC 9110 section 8.6. The length stays even if `Connection` names it, since it frames the content.
  if (lengths.length > 0 && statusCode !== 204) passed.push(['content-length', lengths[0]!]);
  return [...passed, ['via', `${httpVersion} ${PROXY_NAME}`], ['proxy-status', nextHopStatus(nextHop)]];
}
