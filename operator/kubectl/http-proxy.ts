/** Whether kubectl's environment sends it through an HTTP or SOCKS proxy, by the rules of Go's net/http. */
import ipaddr from 'ipaddr.js';

function exempts(entry: string, host: string, port: string): boolean {
  if (entry === '*') return true;
  if (ipaddr.isValid(host)) {
    const address = ipaddr.process(host);
    if (ipaddr.isValidCIDR(entry)) {
      const range = ipaddr.parseCIDR(entry);
      return range[0].kind() === address.kind() && address.match(range);
    }
    return [host, `${host}:${port}`, `[${host}]:${port}`].includes(entry);
  }
  // `.example.com` and `*.example.com` cover only the subdomains; `example.com` covers itself too.
  const domain = entry.replace(/^\*\./, '.').replace(new RegExp(`:${port}$`), '');
  return (
    domain !== '' && (domain.startsWith('.') ? host.endsWith(domain) : `.${host}`.endsWith(`.${domain}`))
  );
}

/** A wrong `true` is harmless: it selects the port-forward for which kubectl decides about the proxy itself. */
export function environmentHasProxy(server: string, env: NodeJS.ProcessEnv): boolean {
  if (!URL.canParse(server)) return true;
  const url = new URL(server);
  const secure = url.protocol === 'https:';
  if (!(secure ? env.HTTPS_PROXY || env.https_proxy : env.HTTP_PROXY || env.http_proxy)) return false;
  const host = url.hostname.replace(/^\[|\]$/g, '');
  if (host === 'localhost' || (ipaddr.isValid(host) && ipaddr.process(host).range() === 'loopback'))
    return false;
  const port = url.port || (secure ? '443' : '80');
  const entries = (env.NO_PROXY || env.no_proxy || '').toLowerCase().split(',');
  return !entries.some((entry) => exempts(entry.trim(), host, port));
}
