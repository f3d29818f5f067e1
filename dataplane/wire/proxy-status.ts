/** The Proxy-Status field (RFC 9209). We send a list of one member, since masque-go reads it as an Item. */
import {
  isInnerList,
  isValidTokenStr,
  ParseError,
  parseList,
  serializeItem,
  Token,
  type BareItem,
} from 'structured-headers';
import type { ResponseHead, Fields } from './http-message.js';

export const PROXY_NAME = 'masque-operator';
const PROXY_TOKEN = new Token(PROXY_NAME);

/** `details` may quote a request, so it is cut to this length: enough for a sentence and a host name. */
const MAX_TEXT_LENGTH = 400;

export interface ProxyStatus {
  /** What the proxy calls itself. */
  readonly proxy: string;
  readonly error?: string;
  readonly details?: string;
  readonly nextHop?: string;
}

/** A String holds only printable ASCII (RFC 9651 section 3.3.3). */
function printable(text: string): string {
  const short = text.length > MAX_TEXT_LENGTH ? `${text.slice(0, MAX_TEXT_LENGTH - 3)}...` : text;
  return short.replace(/[^ -~]/g, '?');
}

export function refusalHead({ status, error, details, fields }: Refusal): ResponseHead {
  const parameters = new Map<string, BareItem>();
  parameters.set('error', new Token(isValidTokenStr(error) ? error : 'proxy_internal_error'));
  if (details) parameters.set('details', printable(details));
  return { status, fields: { ...fields, 'proxy-status': serializeItem(PROXY_TOKEN, parameters) } };
}

/** The value for a response that opens a tunnel. `nextHop` is the `host:port` that was dialled. */
export function nextHopStatus(nextHop?: string): string {
  // JSON escapes printable ASCII as a String does.
  return nextHop ? `${PROXY_NAME};next-hop=${JSON.stringify(printable(nextHop))}` : PROXY_NAME;
}

/** The member that reports an error, or else the one nearest the target. Undefined if there is none. */
export function parseProxyStatus(value: string | undefined): ProxyStatus | undefined {
  let members;
  try {
    members = parseList(value ?? '');
  } catch (error) {
    if (error instanceof ParseError) return undefined;
    throw error;
  }
  const member = members.find(([, parameters]) => parameters.has('error')) ?? members[0];
  if (!member || isInnerList(member)) return undefined;
  const [name, parameters] = member;
  return {
    proxy: textOf(name) ?? '',
    error: textOf(parameters.get('error')),
    details: textOf(parameters.get('details')),
    nextHop: textOf(parameters.get('next-hop')),
  };
}

function textOf(item: BareItem | undefined): string | undefined {
  return typeof item === 'string' || item instanceof Token ? item.toString() : undefined;
}

/** A status with the cause for `Proxy-Status` (RFC 9209). */
export interface Refusal {
  readonly status: number;
  readonly error: string;
  readonly details: string;
  readonly fields?: Fields;
}
