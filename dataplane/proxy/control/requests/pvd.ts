/** The proxy's provisioning domain (RFC 8801 and draft-ietf-intarea-proxy-config): how to use it, and for what. Pure. */
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import type { RequestHead, ResponseHead } from '../../../wire/http-message.js';
import { WELL_KNOWN_TEMPLATES } from '../../../wire/uri-template.js';
import { formatEndpoint, hostAndPortOf } from './intent.js';
import type { NamesProxy } from './ip-request.js';
import { Refused } from './refusal.js';

const PATH = '/.well-known/pvd';
/** Clients fetch the document again before it expires, so a change of the spec reaches them within this time. */
const LIFETIME_MS = 3_600_000;
/** All protocols share one identifier, and a client takes the one that its traffic needs. */
const IDENTIFIER = 'masque';

export type PvdSpec = Pick<MasqueProxySpec, 'pvd' | 'addressPools'>;

export function asksForPvd({ protocol, scheme, path }: RequestHead): boolean {
  return protocol === undefined && scheme?.toLowerCase() === 'https' && path?.split('?')[0] === PATH;
}

/** All keys of one rule must match, so names and addresses get a rule each. Chromium needs at least one rule. */
function destinationRules({ domains, cidrs }: MasqueProxySpec['pvd']): object[] {
  const subnets = cidrs.map((cidr) =>
    cidr.includes('/') ? cidr : `${cidr}/${cidr.includes(':') ? 128 : 32}`,
  );
  const rules = [...(domains.length > 0 ? [{ domains }] : []), ...(subnets.length > 0 ? [{ subnets }] : [])];
  return (rules.length > 0 ? rules : [{}]).map((rule) => ({ ...rule, proxies: [IDENTIFIER] }));
}

/**
 * The document names the proxy as the request did, since that is the name and port by which this client can
 * reach it, whatever load balancer lies between. Throws `Refused`.
 */
export function answerPvd(
  { method, authority = '' }: RequestHead,
  { pvd, addressPools }: PvdSpec,
  namesProxy: NamesProxy,
  now: number,
): { head: ResponseHead; content: string } {
  if (!pvd.enabled) throw new Refused(404, 'http_request_error', 'this proxy has no PvD; see spec.pvd');
  if (method !== 'GET') throw new Refused(405, 'http_request_error', 'a PvD takes a GET', { allow: 'GET' });
  const { host, port } = hostAndPortOf(authority, 443);
  const endpoint = formatEndpoint(typeof host === 'string' ? host.replace(/\.$/, '') : host, port);
  const name = endpoint.replace(/^\[|\]?:\d+$/g, '');
  if (!namesProxy(name, port, false))
    throw new Refused(421, 'http_request_error', 'neither spec.hostnames nor a certificate has this name');

  const origin = `https://${endpoint.replace(/:443$/, '')}`;
  const entry = (protocol: string, proxy: string): object => ({
    protocol,
    proxy,
    identifier: IDENTIFIER,
    alpn: ['h3', 'h2', 'http/1.1'],
  });
  const document = {
    identifier: typeof host === 'string' ? `${name}.` : name,
    expires: new Date(now + LIFETIME_MS).toISOString().replace(/\.\d+/, ''),
    prefixes: [],
    proxies: [
      entry('https-connect', endpoint),
      entry('connect-udp', origin + WELL_KNOWN_TEMPLATES.udp),
      ...(addressPools.length > 0 ? [entry('connect-ip', origin + WELL_KNOWN_TEMPLATES.ip)] : []),
    ],
    'proxy-match': destinationRules(pvd),
  };
  const fields = { 'content-type': 'application/pvd+json', 'cache-control': 'no-cache' };
  return { head: { status: 200, fields }, content: `${JSON.stringify(document)}\n` };
}
