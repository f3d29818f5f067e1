/** The ways in which a user names a proxy, a target and a local port. */
import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import type { Endpoint } from '../wire/packet.js';
import { UsageError } from './client-error.js';

export interface ProxyUrl {
  /** An IPv6 address has no brackets here. */
  readonly host: string;
  readonly port: number;
  /** For `:authority`. */
  readonly authority: string;
  /** The path and query, if the URL had any: a URI template. */
  readonly template?: string;
}

export function formatEndpoint({ address, port }: Endpoint): string {
  return isIP(address) === 6 ? `[${address}]:${port}` : `${address}:${port}`;
}

function splitHostPort(text: string): Endpoint | undefined {
  const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:[\]/\s]+)):(\d{1,5})$/.exec(text) ?? [];
  if (port === undefined || Number(port) > 65_535) return undefined;
  if (bracketed !== undefined && isIP(bracketed) !== 6) return undefined;
  const address = bracketed ?? domainToASCII(plain!);
  return address === '' ? undefined : { address, port: Number(port) };
}

/** The address may be a name, which the proxy resolves. */
export function parseTarget(text: string): Endpoint {
  const target = splitHostPort(text);
  if (target && target.port > 0) return target;
  throw new UsageError(
    `${JSON.stringify(text)} is not a target`,
    'Write host:port, such as dns.example.com:53, 192.0.2.1:53 or [2001:db8::1]:53.',
  );
}

export function parseListen(text: string): Endpoint {
  const local = splitHostPort(text.replace(/^(localhost:)?(?=\d+$)/, '127.0.0.1:'));
  if (local && isIP(local.address)) return local;
  throw new UsageError(
    `Cannot listen on ${JSON.stringify(text)}`,
    'Give --listen a port, or an address and a port, such as 5353, 0.0.0.0:5353 or [::1]:5353.',
  );
}

export function parseProxyUrl(text: string): ProxyUrl {
  // URL would escape the braces of a template, so it sees the origin only.
  const [, scheme = 'https', authority = '', path = ''] = /^(?:(\w+):\/\/)?([^/]*)(.*)$/s.exec(text)!;
  if (authority.includes('@')) {
    throw new UsageError('The proxy URL holds credentials', 'Give them by --token-file or MASQUE_TOKEN.');
  }
  if (scheme.toLowerCase() !== 'https' || /[{?#]/.test(authority) || !URL.canParse(`https://${authority}`)) {
    throw new UsageError(
      `${JSON.stringify(text)} is not the URL of a proxy`,
      'Write https://host:port, with an IPv6 address in brackets.',
    );
  }
  const url = new URL(`https://${authority}`);
  return {
    host: url.hostname.replace(/^\[(.*)\]$/, '$1'),
    port: Number(url.port || 443),
    authority: url.host,
    template: path === '' || path === '/' ? undefined : path,
  };
}
