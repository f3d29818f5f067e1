/** Turns an HTTP/1.1 request into the one that HTTP/2 would have carried. */
import type { IncomingMessage } from 'node:http';
import type { RequestHead } from '../../wire/http-message.js';
import { MalformedError } from '../../wire/malformed.js';
import { fieldsOf } from './connection.js';

type Message = Pick<IncomingMessage, 'method' | 'url' | 'httpVersion' | 'rawHeaders'>;

/** `upgraded` says that the parser has let go of the connection. Throws a MalformedError. */
export function readHttp1Request(message: Message, upgraded: boolean): RequestHead {
  const { method = '', url = '', httpVersion } = message;
  const fields = fieldsOf(message.rawHeaders);
  const { host, upgrade } = fields;
  for (const hopByHop of ['connection', 'proxy-connection', 'keep-alive', 'upgrade']) delete fields[hopByHop];
  if (host?.includes(', ')) throw new MalformedError('the request has more than one Host field');

  // Old CONNECT clients send no Host, and its target says the same.
  if (method === 'CONNECT') return { method, authority: url, fields };

  // The authority of a target in absolute form overrides Host (RFC 9112 section 3.2.2).
  const [, scheme = 'https', authority = host, path] = /^(?:([a-z][a-z\d+.-]*):\/\/([^/?#]*))?(.*)$/is.exec(
    url,
  )!;
  const target = { scheme: scheme.toLowerCase(), authority, path: path || '/', fields };
  if (upgrade === undefined) return { method, ...target };

  // RFC 9298 section 3.2, RFC 9484 section 4.2 and RFC 9297 section 3.2.
  if (method !== 'GET' || httpVersion !== '1.1')
    throw new MalformedError('an Upgrade must be an HTTP/1.1 GET');
  if (!upgraded) throw new MalformedError('an Upgrade needs the field "Connection: Upgrade"');
  if (!host) throw new MalformedError('the request has no Host field');
  if ('transfer-encoding' in fields || (fields['content-length'] ?? '0') !== '0') {
    throw new MalformedError('an Upgrade to a tunnel cannot have content');
  }
  const offered = upgrade
    .toLowerCase()
    .split(',')
    .map((token) => token.trim());
  return {
    method: 'CONNECT',
    protocol: offered.find((token) => token.startsWith('connect-')) ?? offered[0],
    ...target,
  };
}
