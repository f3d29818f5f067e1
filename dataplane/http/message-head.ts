/**
 * Converts between request or response heads and the field lines of HTTP/2 and /3, whose rules agree (RFC
 * 9113 section 8, RFC 9114 section 4).
 */
import {
  addField,
  asksForTunnel,
  type Fields,
  type RequestHead,
  type ResponseHead,
} from '../wire/http-message.js';
import { MalformedError } from '../wire/malformed.js';
import type { FieldLine } from './header-coding/field-line.js';

const NAME = /^[a-z\d!#$%&'*+.^_`|~-]+$/;
const METHOD = new RegExp(NAME, 'i');
const BAD_VALUE = /[\0\r\n]|^[ \t]|[ \t]$/;
const CONNECTION_SPECIFIC = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'transfer-encoding',
  'upgrade',
]);
const REQUEST_PSEUDO_FIELDS = ['method', 'protocol', 'scheme', 'authority', 'path'] as const;
const REQUEST_PSEUDO_NAMES = REQUEST_PSEUDO_FIELDS.map((name) => `:${name}`);

export function requestLines(head: RequestHead): FieldLine[] {
  const pseudo = REQUEST_PSEUDO_FIELDS.flatMap((name): FieldLine[] => {
    const value = head[name];
    return value === undefined ? [] : [[`:${name}`, value]];
  });
  return [...pseudo, ...Object.entries(head.fields)];
}

export function responseLines(head: ResponseHead): FieldLine[] {
  return [[':status', String(head.status)], ...Object.entries(head.fields)];
}

/** Throws a MalformedError. What a draft's method needs is left to whoever serves it. */
export function readRequestHead(lines: readonly FieldLine[]): RequestHead {
  const { pseudo, fields } = sortLines(lines, REQUEST_PSEUDO_NAMES);
  const [method, protocol, scheme, authority = fields.host, path] = pseudo;
  if (!method || !METHOD.test(method)) throw new MalformedError('the request has no valid :method');
  if (protocol !== undefined) {
    if (method !== 'CONNECT') throw new MalformedError(':protocol goes only with the method CONNECT');
    if (!protocol || !scheme || !path || !authority) {
      throw new MalformedError('an Extended CONNECT needs :protocol, :scheme, :authority and :path');
    }
  } else if (method === 'CONNECT' && (!authority || scheme !== undefined || path !== undefined)) {
    throw new MalformedError('a CONNECT without :protocol needs :authority, and no :scheme or :path');
  } else if (!asksForTunnel({ method }) && (!scheme || !path)) {
    throw new MalformedError('a request for a URL needs :scheme and :path');
  }
  return { method, protocol, scheme, authority, path, fields };
}

/** Throws a MalformedError. */
export function readResponseHead(lines: readonly FieldLine[]): ResponseHead {
  const { pseudo, fields } = sortLines(lines, [':status']);
  const [status = ''] = pseudo;
  if (!/^[1-5]\d\d$/.test(status)) throw new MalformedError('the response has no valid :status');
  return { status: Number(status), fields };
}

/** RFC 9113 section 8.3. curl breaks this rule on CONNECT-UDP, so its users are told the way around. */
function misplaced(name: string, regular: string): string {
  const advice =
    name === ':protocol' ? '; with curl, send credentials by --proxy-header, not --proxy-user' : '';
  return `follows ${JSON.stringify(regular.slice(0, 64))}, but pseudo-header fields must come first${advice}`;
}

/** An error never quotes the value, which may be a credential. */
function fault(name: string, text: string): MalformedError {
  return new MalformedError(`the field ${JSON.stringify(name.slice(0, 64))} ${text}`);
}

/** `pseudo` has the values of `pseudoNames`, in that order. */
function sortLines(
  lines: readonly FieldLine[],
  pseudoNames: readonly string[],
): { pseudo: (string | undefined)[]; fields: Fields } {
  const pseudo = new Array<string | undefined>(pseudoNames.length);
  const fields: Fields = Object.create(null);
  let lastRegular: string | undefined;
  for (const [name, value] of lines) {
    if (BAD_VALUE.test(value)) throw fault(name, 'has a control character, or a space at one end');
    if (name.startsWith(':')) {
      const index = pseudoNames.indexOf(name);
      if (index < 0) throw fault(name, 'is not known here');
      if (pseudo[index] !== undefined) throw fault(name, 'is repeated');
      if (lastRegular !== undefined) throw fault(name, misplaced(name, lastRegular));
      pseudo[index] = value;
      continue;
    }
    lastRegular = name;
    if (!NAME.test(name)) throw fault(name, 'is not named by a token in lower case');
    if (CONNECTION_SPECIFIC.has(name) || (name === 'te' && value !== 'trailers'))
      throw fault(name, 'belongs to HTTP/1.1');
    addField(fields, name, value);
  }
  return { pseudo, fields };
}
