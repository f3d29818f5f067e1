/** Reads whom the Secret of `auth.clientCertificates` trusts: its CAs, less what its CRLs revoke. */
import type { X509Certificate } from 'node:crypto';
import {
  allowsUsage,
  type CertificateFields,
  comparableName,
  EXTENSION,
  fieldsOf,
  MIN_RSA_BITS,
  readExtensions,
  serialOf,
} from './certificate-fields.js';
import { childrenOf, type Element, sequenceIn, TAG } from './der.js';
import type { Warn } from './key-material.js';
import { pemBlock, pemBlocks, pemContent } from './pem.js';

/** A CRL (RFC 5280 section 5). Its signature is not checked: it comes with the CAs, and can only revoke. */
export interface RevocationList {
  /** The list in PEM. Parsing it again gives the same list; an unreadable one stays unreadable. */
  readonly pem: string;
  /** Left out where the list is unreadable. It may then have named anyone, so it revokes everyone. */
  readonly entries?: {
    readonly issuer: string;
    readonly serials: ReadonlySet<string>;
    readonly nextUpdate?: Date;
  };
}

const CRL_LABEL = 'X509 CRL';
/** Such as ingress-nginx's `ca.crl` and Contour's `crl.pem`. */
const CRL_KEY = /(^|[._-])crl(\.pem|\.der)?$/i;
const UNREADABLE: RevocationList = { pem: pemBlock(CRL_LABEL, '') };
const KEY_CERT_SIGN = 5;
const MIN_CURVE_BITS = 224;

export function isRevoked(lists: readonly RevocationList[], { issuer, serial }: CertificateFields): boolean {
  return lists.some(({ entries }) => !entries || (entries.issuer === issuer && entries.serials.has(serial)));
}

export function hasWeakKey({ publicKey }: X509Certificate): boolean {
  const { modulusLength = Infinity, namedCurve = '' } = publicKey.asymmetricKeyDetails ?? {};
  return modulusLength < MIN_RSA_BITS || Number(/\d{3}/.exec(namedCurve)?.[0]) < MIN_CURVE_BITS;
}

/** As in OpenSSL, a configured CA may lack basicConstraints if it is a version 1 root or has keyCertSign. */
export function actsAsAnchor(certificate: X509Certificate, fields: CertificateFields): boolean {
  const { version, issuer, subject, extensions } = fields;
  if (extensions.has(EXTENSION.basicConstraints)) return certificate.ca;
  if (version === 1) return issuer === subject;
  return extensions.has(EXTENSION.keyUsage) && allowsUsage(fields, EXTENSION.keyUsage, KEY_CERT_SIGN);
}

function dateOf({ tag, content }: Element): Date {
  const century = tag === TAG.generalizedTime ? '' : content.toString() < '50' ? '20' : '19';
  return new Date(`${century}${content}`.replace(/^(\d{4})(..)(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:$6'));
}

function parseList(der: Buffer): RevocationList {
  try {
    const fields = childrenOf(sequenceIn(der)[0]);
    const [, issuer, ...rest] = fields[0]?.tag === TAG.integer ? fields.slice(1) : fields;
    const [thisUpdate, next] = rest.filter(({ tag }) => tag === TAG.utcTime || tag === TAG.generalizedTime);
    if (!thisUpdate) return UNREADABLE;
    const revoked = rest.find(({ tag }) => tag === TAG.sequence);
    const serials = new Set<string>();
    for (const entry of revoked ? childrenOf(revoked) : []) {
      const [serial, , extensions] = childrenOf(entry);
      // An indirect CRL speaks of the certificates of other issuers.
      if (readExtensions(extensions).has(EXTENSION.certificateIssuer)) return UNREADABLE;
      serials.add(serialOf(serial));
    }
    const entries = { issuer: comparableName(issuer), serials, nextUpdate: next && dateOf(next) };
    return { pem: pemBlock(CRL_LABEL, der.toString('base64')), entries };
  } catch {
    return UNREADABLE;
  }
}

function listsIn(key: string, bytes: Buffer): RevocationList[] {
  // Removing the zero bytes makes PEM that was saved as UTF-16 readable.
  const text = bytes.toString('latin1').replaceAll('\0', '');
  const begun = text.split(`BEGIN ${CRL_LABEL}`).length - 1;
  const lists = pemBlocks(text, /^X509 CRL$/).map((block) => parseList(pemContent(block)));
  if (begun > 0) return begun > lists.length ? [...lists, UNREADABLE] : lists;
  const binary = parseList(bytes);
  return binary.entries || (CRL_KEY.test(key) && text.trim() !== '') ? [binary] : [];
}

function caProblem(ca: X509Certificate, lists: readonly RevocationList[]): string | undefined {
  try {
    const fields = fieldsOf(ca);
    if (Date.parse(ca.validTo) < Date.now()) return 'has expired, so it admits nobody';
    if (hasWeakKey(ca)) return `has a key weaker than RSA of ${MIN_RSA_BITS} bits, so it admits nobody`;
    if (isRevoked(lists, fields)) return 'is revoked by a CRL, so it admits nobody';
    return actsAsAnchor(ca, fields) ? undefined : 'is not a CA, so it admits only its own holder';
  } catch {
    return 'is not in DER or has an unknown kind of key, so it admits nobody';
  }
}

function issues(ca: X509Certificate, issuer: string): boolean {
  try {
    return fieldsOf(ca).subject === issuer;
  } catch {
    return false;
  }
}

/**
 * The CRLs under any key of the Secret, in PEM or DER. `files` is the whole Secret, and `cas` is what its
 * `ca.crt` holds. It also warns of each CA that cannot admit anyone.
 */
export function readRevocationLists(
  files: Record<string, Buffer>,
  cas: readonly X509Certificate[],
  warn: Warn = () => {},
): RevocationList[] {
  const lists = Object.entries(files).flatMap(([key, bytes]) => {
    const found = listsIn(key, bytes);
    const say = (text: string): void => warn(`key ${JSON.stringify(key)}: ${text}`);
    for (const { entries } of found) {
      if (!entries) say('a CRL is damaged or indirect, so no client certificate is accepted');
      else if (!cas.some((ca) => issues(ca, entries.issuer))) {
        say('a CRL is from no CA in ca.crt; it applies only to an intermediate CA that clients send');
      } else if (entries.nextUpdate && entries.nextUpdate.getTime() < Date.now()) {
        say(`a CRL was due for renewal at ${entries.nextUpdate.toISOString()}; it is still enforced`);
      }
    }
    return found;
  });
  const readable = lists.filter(({ entries }) => entries);
  for (const [index, ca] of cas.entries()) {
    const problem = caProblem(ca, readable);
    if (problem) warn(`key "ca.crt": certificate ${index + 1} ${problem}`);
  }
  return lists;
}
