/** The names that a CA may vouch for (RFC 5280 section 4.2.1.10). */
import {
  type CertificateFields,
  comparableName,
  EXTENSION,
} from '../../../contract/keys/certificate-fields.js';
import { childrenOf, type Element, sequenceIn, TAG } from '../../../contract/keys/der.js';

/** The tags of GeneralName. */
const EMAIL = 0x81;
const DNS = 0x82;
const DIRECTORY = TAG.context + 4;
const URI = 0x86;
const ADDRESS = 0x87;
const PERMITTED = TAG.context;
const EXCLUDED = TAG.context + 1;

interface Name {
  readonly tag: number;
  /** An address is in hexadecimal, followed by its mask in a constraint. */
  readonly text: string;
}

function readName(element: Element): Name {
  const { tag, content } = element;
  if (tag === DIRECTORY) return { tag, text: comparableName(childrenOf(element)[0]) };
  return { tag, text: content.toString(tag === ADDRESS ? 'hex' : 'latin1').toLowerCase() };
}

function hostWithin(host: string, base: string): boolean {
  return base.startsWith('.') ? host.endsWith(base) : host === base;
}

function addressWithin(address: string, range: string): boolean {
  if (range.length !== 2 * address.length) return false;
  const differing = BigInt(`0x${address}`) ^ BigInt(`0x${range.slice(0, address.length)}`);
  return (differing & BigInt(`0x${range.slice(address.length)}`)) === 0n;
}

/** Undefined where it cannot be told, which fails a permitted subtree and an excluded one alike. */
function within({ tag, text }: Name, base: string): boolean | undefined {
  switch (tag) {
    case DNS:
      return base === '' || hostWithin(text, base) || text.endsWith(`.${base}`);
    case EMAIL:
      if (!text.includes('@')) return undefined;
      return base.includes('@') ? text === base : hostWithin(text.slice(text.lastIndexOf('@') + 1), base);
    case URI: {
      const host = URL.parse(text)?.hostname;
      return host ? hostWithin(host, base) : undefined;
    }
    case ADDRESS:
      return addressWithin(text, base);
    case DIRECTORY:
      return text.startsWith(base);
    default:
      return undefined;
  }
}

function namesOf({ subject, extensions }: CertificateFields, commonName: string | undefined): Name[] {
  const alternatives = extensions.get(EXTENSION.subjectAltName);
  const names = alternatives ? sequenceIn(alternatives.value).map(readName) : [];
  if (subject !== '') names.push({ tag: DIRECTORY, text: subject });
  // As in OpenSSL, a common name that looks like a host's stands in for missing DNS names.
  if (commonName && /^[\w-]+(\.[\w-]+)+$/.test(commonName) && !names.some(({ tag }) => tag === DNS)) {
    names.push({ tag: DNS, text: commonName.toLowerCase() });
  }
  return names;
}

/** `commonName` is given for a leaf. */
export function meetsNameConstraints(
  ca: CertificateFields,
  subject: CertificateFields,
  commonName?: string,
): boolean {
  const constraints = ca.extensions.get(EXTENSION.nameConstraints);
  if (!constraints) return true;
  const [permitted = [], excluded = []] = [PERMITTED, EXCLUDED].map((kind) =>
    sequenceIn(constraints.value)
      .filter(({ tag }) => tag === kind)
      .flatMap(childrenOf)
      .map((subtree) => readName(childrenOf(subtree)[0]!)),
  );
  return namesOf(subject, commonName).every((name) => {
    const verdicts = (bases: Name[]): (boolean | undefined)[] =>
      bases.filter(({ tag }) => tag === name.tag).map(({ text }) => within(name, text));
    const allowed = verdicts(permitted);
    return (allowed.length === 0 || allowed.includes(true)) && verdicts(excluded).every((is) => is === false);
  });
}
