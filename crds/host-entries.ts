/** Reads an entry of a rule's `hosts`, in the forms known from NO_PROXY, Squid, PAC files and browsers. */
import { domainToASCII } from 'node:url';
import { formatCidr, parseCidr } from './address.js';

/** One name pattern, or one range of addresses. */
export interface HostMatch {
  /** In lower-case ASCII with no final dot. `*` stands for any run of characters. */
  readonly name?: string;
  readonly cidr?: string;
  readonly port?: number;
}

export interface HostReading {
  readonly matches: HostMatch[];
  /** Why part of the entry could not be interpreted. `matches` may then cover less than its author meant. */
  readonly fault?: string;
}

const SCHEME_PORTS: Partial<Record<string, number>> = { http: 80, ws: 80, https: 443, wss: 443 };
const URL_PARTS = /^(?:([a-z*][a-z\d+.-]*):\/\/)?(\[[^\]]*\]|[^/:?#]*)(?::(\d{1,5}|\*))?([/?#].*)?$/i;

/** Also reads `10.1.*` and `10.1.*.*`. */
function readAddresses(text: string): string | undefined {
  const octets = /^((?:\d+\.){1,3})\*(?:\.\*){0,2}$/.exec(text)?.[1]!.split('.').slice(0, -1);
  const cidr = octets ? `${[...octets, 0, 0, 0].slice(0, 4).join('.')}/${8 * octets.length}` : text;
  try {
    return formatCidr(parseCidr(cidr.replace(/^\[(.*)\]$/, '$1')));
  } catch {
    return undefined;
  }
}

function readName(text: string): string | undefined {
  const labels = text
    .replace(/[\u3002\uFF0E\uFF61]/g, '.')
    .replace(/\.$/, '')
    .split('.')
    .map((label) => (/^[ -~]*$/.test(label) ? label.toLowerCase() : domainToASCII(label)));
  // No client can ask for a name that ends in a number, so this is a mistyped address.
  const valid = labels.every((label) => /^[\w*-]+$/.test(label)) && !/^[\d-]+$/.test(labels.at(-1)!);
  return valid ? labels.join('.').replace(/\*+/g, '*') : undefined;
}

/** Tools differ on whether `.example.com` includes example.com itself, so it does only in a Deny rule. */
function readNames(text: string, denying: boolean): string[] {
  const [, marker, rest] = /^(\+?\.)?(.*)$/s.exec(text)!;
  const name = readName(rest!);
  if (name === undefined) return [];
  if (!marker) return [name];
  return denying || marker === '+.' ? [name, `*.${name}`] : [`*.${name}`];
}

function readWord(word: string, denying: boolean): HostReading {
  const whole = readAddresses(word);
  if (whole) return { matches: [{ cidr: whole }] };
  const unreadable = { matches: [], fault: 'is not a host name, a pattern such as *.example.com, or a URL' };
  const [, scheme, host, digits, path = ''] = URL_PARTS.exec(word) ?? [];
  if (host === undefined) return unreadable;
  const given = digits === undefined || digits === '*' ? undefined : Number(digits);
  if (given === 0 || (given ?? 0) > 65535) return unreadable;
  const port = digits || denying ? given : SCHEME_PORTS[scheme?.toLowerCase() ?? ''];

  const cidr = readAddresses(host);
  if (cidr && !scheme && /^\/\d/.test(path)) return unreadable;
  const matches = cidr ? [{ cidr, port }] : readNames(host, denying).map((name) => ({ name, port }));
  if (matches.length === 0) return unreadable;
  if (['', '/', '/*'].includes(path)) return { matches };
  return { matches: denying ? matches : [], fault: 'has a path, which a proxy of tunnels does not see' };
}

/** An entry may hold several hosts, set apart by commas, semicolons or spaces. */
export function readHostEntry(entry: string, denying: boolean): HostReading[] {
  const words = entry
    .replace(/\p{Cf}/gu, '')
    .replace(/\s#.*/g, '')
    .split(/[\s,;]+/)
    .map((word) => word.replace(/^["'“‘](.*)["'”’]$/, '$1'))
    .filter(Boolean);
  return words.length > 0
    ? words.map((word) => readWord(word, denying))
    : [{ matches: [], fault: 'is blank' }];
}
