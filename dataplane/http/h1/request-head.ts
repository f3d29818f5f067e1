/** Turns an HTTP/1.1 request into the one that HTTP/2 would have carried. */
import type { IncomingMessage } from 'node:http';
import { type Fields, listItems, type RequestHead } from '../../wire/http-message.js';
import { MalformedError } from '../../wire/malformed.js';
import { fieldsOf } from './connection.js';

type Message = Pick<IncomingMessage, 'method' | 'url' | 'httpVersion' | 'rawHeaders'>;

const hasContent = (fields: Fields): boolean =>
  'transfer-encoding' in fields || (fields['content-length'] ?? '0') !== '0';

function forTunnel(fields: Fields): Fields {
  for (const hopByHop of ['connection', 'proxy-connection', 'keep-alive', 'upgrade']) delete fields[hopByHop];
  return fields;
}

/** RFC 9112 section 6.1. Node's parser refuses the other ambiguous framings itself. */
function checkFraming(fields: Fields, httpVersion: string): void {
  const coding = fields['transfer-encoding']?.toLowerCase();
  if (coding !== undefined && (coding !== 'chunked' || httpVersion !== '1.1')) {
    throw new MalformedError('Transfer-Encoding must be "chunked" alone, and needs HTTP/1.1');
  }
}

/**
 * `upgraded` says that the parser has let go of the connection. A request that is no tunnel keeps its
 * hop-by-hop fields, for whoever passes it on to act on. Throws a MalformedError.
 */
export function readHttp1Request(message: Message, upgraded: boolean): RequestHead {
  const { method = '', url = '', httpVersion } = message;
  const fields = fieldsOf(message.rawHeaders);
  const { host, upgrade } = fields;
  if (host?.includes(', ')) throw new MalformedError('the request has more than one Host field');

  // Old CONNECT clients send no Host, and its target says the same.
  if (method === 'CONNECT') return { method, authority: url, fields: forTunnel(fields) };

  // The authority of a target in absolute form overrides Host (RFC 9112 section 3.2.2).
  const [, scheme = 'https', authority = host, rest = ''] =
    /^(?:([a-z][a-z\d+.-]*):\/\/([^/?#]*))?(.*)$/is.exec(url)!;
  // RFC 9112 sections 3.2.1 and 3.2.4.
  const path = rest === '' && method === 'OPTIONS' ? '*' : rest.replace(/^(?=\?|$)/, '/');
  const target = { scheme: scheme.toLowerCase(), authority, path, fields };
  const offered = listItems(upgrade);
  const protocol = offered.find((token) => token.startsWith('connect-'));

  // An offer to the origin, such as h2c, is not passed on (RFC 9110 section 7.8).
  if (upgrade === undefined || (target.scheme === 'http' && !protocol)) {
    checkFraming(fields, httpVersion);
    if (upgraded && hasContent(fields))
      throw new MalformedError('a request with Upgrade cannot have content');
    return { method, ...target };
  }

  // RFC 9298 section 3.2, RFC 9484 section 4.2 and RFC 9297 section 3.2.
  if (method !== 'GET' || httpVersion !== '1.1')
    throw new MalformedError('an Upgrade must be an HTTP/1.1 GET');
  if (!upgraded) throw new MalformedError('an Upgrade needs the field "Connection: Upgrade"');
  if (!host) throw new MalformedError('the request has no Host field');
  if (hasContent(fields)) throw new MalformedError('an Upgrade to a tunnel cannot have content');
  return { method: 'CONNECT', protocol: protocol ?? offered[0], ...target, fields: forTunnel(fields) };
}
