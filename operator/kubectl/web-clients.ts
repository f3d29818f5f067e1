/** Settings for browsers and other programs: a Firefox extension, a PAC file, and environment variables. Pure. */
import { strToU8, zipSync } from 'fflate';
import { GROUP } from '../../crds/fields.js';
import { printableJson } from '../../dataplane/base/terminal-text.js';

export interface WebClient {
  /** The MasqueProxy's name. */
  readonly name: string;
  /** In the order to try them. */
  readonly endpoints: readonly [URL, ...URL[]];
  /** Only these domains and their subdomains use the proxy. If there are none, all but this machine does. */
  readonly matchDomains: readonly string[];
  readonly credential?: { readonly identity: string; readonly token: string };
}

/** Every proxy serves the default template of RFC 9298 section 3. */
export const UDP_TEMPLATE = '/.well-known/masque/udp/{target_host}/{target_port}/';
export const EXTENSION_ID = `proxy@${GROUP}`;

const portOf = ({ port }: URL): number => Number(port || 443);
/** JSON is a JavaScript literal, whatever text it holds. */
const literal = (value: unknown): string => printableJson(value).trimEnd();

/** In the JavaScript that every reader of PAC files knows. */
function usesProxyFunction(matchDomains: readonly string[]): string {
  return `var DOMAINS = ${literal(matchDomains)};

function usesProxy(host) {
  var name = '.' + host.toLowerCase().replace(/\\.$/, '');
  if (/\\.localhost$|^\\.127(\\.\\d+){3}$|^\\.\\[?::1\\]?$/.test(name)) return false;
  for (var i = 0; i < DOMAINS.length; i++) {
    if (name.slice(-DOMAINS[i].length - 1) === '.' + DOMAINS[i]) return true;
  }
  return DOMAINS.length === 0;
}
`;
}

/** It has no DIRECT after the endpoints, so nothing bypasses a proxy that is down. */
export function pacFile({ endpoints, matchDomains }: WebClient): string {
  const proxies = endpoints.map((url) => `HTTPS ${url.hostname}:${portOf(url)}`).join('; ');
  return `${usesProxyFunction(matchDomains)}
function FindProxyForURL(url, host) {
  return usesProxy(host) ? ${literal(proxies)} : 'DIRECT';
}
`;
}

/** An unsigned .xpi. Only an extension can make Firefox speak MASQUE to a proxy of the user's choice. */
export function firefoxExtension({ name, endpoints, matchDomains, credential }: WebClient): Uint8Array {
  const manifest = {
    manifest_version: 2,
    name: `MASQUE proxy ${name}`,
    version: '1.0',
    browser_specific_settings: { gecko: { id: EXTENSION_ID } },
    // Unlike https://*/*, this covers WebSockets.
    permissions: ['proxy', '<all_urls>'],
    background: { scripts: ['background.js'] },
  };
  const proxies = endpoints.map((url) => ({
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: portOf(url),
    proxyAuthorizationHeader: credential && `Bearer ${credential.token}`,
  }));
  const background = `${usesProxyFunction(matchDomains)}
const PROXIES = ${literal(proxies)};
const MASQUE = { type: 'masque', masqueTemplate: ${literal(UDP_TEMPLATE)} };

function chooseProxies({ url }) {
  const { protocol, hostname } = new URL(url);
  if (!usesProxy(hostname)) return { type: 'direct' };
  // Where UDP is blocked, the type masque opens no WebSocket, and sends no token for an http:// URL.
  const how = protocol === 'https:' ? MASQUE : { type: 'https' };
  // Without the null, Firefox would bypass proxies that are down.
  return [...PROXIES.map((proxy) => ({ ...proxy, ...how })), null];
}

browser.proxy.onRequest.addListener(chooseProxies, { urls: ['<all_urls>'] });
`;
  return zipSync({ 'manifest.json': strToU8(literal(manifest)), 'background.js': strToU8(background) });
}

const shellQuoted = (text: string): string => `'${text.replaceAll("'", `'\\''`)}'`;

/** For `eval` in a POSIX shell. Each name is there in both cases, since programs disagree on which they read. */
export function environment({ endpoints: [first], credential }: WebClient): string {
  const user = credential
    ? `${encodeURIComponent(credential.identity)}:${encodeURIComponent(credential.token)}@`
    : '';
  const url = `https://${user}${first.hostname}:${portOf(first)}`;
  return Object.entries({ https_proxy: url, http_proxy: url, no_proxy: 'localhost,127.0.0.1,::1' })
    .flatMap(([name, value]) =>
      [name, name.toUpperCase()].map((spelling) => `export ${spelling}=${shellQuoted(value)}\n`),
    )
    .join('');
}
