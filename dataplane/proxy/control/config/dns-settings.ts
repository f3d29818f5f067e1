/** The system's rules for names, from resolv.conf and the hosts file. Pure. */
import { Resolver } from 'node:dns';
import { formatAddress, parseAddress } from '../../../../crds/address.js';

export interface SearchRules {
  readonly searches: readonly string[];
  /** A name with fewer dots is tried in the search domains first. */
  readonly ndots: number;
}

function wordsByLine(text: string): string[][] {
  return text.split('\n').map((line) =>
    line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/),
  );
}

export function canonicalName(name: string): string {
  return name.toLowerCase().replace(/\.$/, '');
}

export function parseResolvConf(text: string): SearchRules {
  const lines = wordsByLine(text);
  const searches = lines.findLast(([word]) => word === 'search' || word === 'domain')?.slice(1) ?? [];
  const options = lines.filter(([word]) => word === 'options').flat();
  const ndots = options.findLast((option) => /^ndots:\d+$/.test(option))?.slice('ndots:'.length);
  return { searches, ndots: Number(ndots ?? 1) };
}

/** From each name to its addresses, IPv4 first. */
export function parseHosts(text: string): Map<string, string[]> {
  const hosts = new Map<string, string[]>();
  const entries = wordsByLine(text).flatMap(([first = '', ...names]) => {
    const address = parseAddress(first);
    return address ? names.map((name) => ({ name: canonicalName(name), address })) : [];
  });
  for (const { name, address } of entries.sort((a, b) => a.address.version - b.address.version)) {
    hosts.set(name, [...new Set([...(hosts.get(name) ?? []), formatAddress(address)])]);
  }
  return hosts;
}

/** The names to ask for, in the order of resolv.conf(5). A final dot turns the search off. */
export function namesToTry(name: string, { searches, ndots }: SearchRules): string[] {
  const bare = canonicalName(name);
  if (name.endsWith('.')) return [bare];
  const domains = searches.map(canonicalName).filter(Boolean);
  const qualified = domains.map((domain) => `${bare}.${domain}`).filter((full) => full.length <= 253);
  return bare.split('.').length - 1 >= ndots ? [bare, ...qualified] : [...qualified, bare];
}

export function checkDnsServer(server: string): void {
  const port = Number(/^(?:[\d.]+|\[.*\]):(\d+)$/.exec(server)?.[1] ?? 53);
  try {
    // Node aborts the process on port 0, and wraps one that is too large.
    if (port >= 1 && port <= 65535) return new Resolver().setServers([server]);
  } catch {
    // The message below says more than Node's.
  }
  throw new RangeError(`${JSON.stringify(server)} is not an address such as 10.0.0.2 or [fd00::2]:5353`);
}
