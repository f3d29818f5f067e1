/** The fields of a certificate (RFC 5280 section 4.1) that `X509Certificate` does not show. */
import type { KeyObject, X509Certificate } from 'node:crypto';
import { childrenOf, type Element, hexOf, sequenceIn, TAG } from './der.js';

/** Object identifiers are kept as their DER content, in hexadecimal. */
export const EXTENSION = {
  keyUsage: '551d0f',
  subjectAltName: '551d11',
  basicConstraints: '551d13',
  certificateIssuer: '551d1d',
  nameConstraints: '551d1e',
  crlDistributionPoints: '551d1f',
  certificatePolicies: '551d20',
  policyMappings: '551d21',
  policyConstraints: '551d24',
  extendedKeyUsage: '551d25',
  inhibitAnyPolicy: '551d36',
  netscapeCertType: '6086480186f8420101',
};

/** The least that the TLS libraries of the proxy and of browsers accept. */
export const MIN_RSA_BITS = 2048;
const TLS_CURVES = ['prime256v1', 'secp384r1'];

export interface Extension {
  readonly critical: boolean;
  readonly value: Buffer;
}

export interface CertificateFields {
  readonly version: number;
  readonly serial: string;
  readonly signatureAlgorithm: readonly Element[];
  readonly issuer: string;
  readonly subject: string;
  readonly extensions: ReadonlyMap<string, Extension>;
}

/**
 * A distinguished name as text that is equal for equal names, whichever string type or case encodes them
 * (RFC 5280 section 7.1). Each part ends a line, so a name within a subtree starts with the subtree's text.
 */
export function comparableName(name: Element | undefined): string {
  const attributeText = (attribute: Element): string => {
    const [type, value] = childrenOf(attribute);
    const bytes = Buffer.from(hexOf(value), 'hex');
    const text = value?.tag === TAG.bmpString ? bytes.swap16().toString('utf16le') : bytes.toString();
    return `${hexOf(type)}=${JSON.stringify(text.trim().replace(/\s+/g, ' ').toLowerCase())}`;
  };
  return childrenOf(name)
    .map((part) => `${childrenOf(part).map(attributeText).sort().join('+')}\n`)
    .join('');
}

export function serialOf(integer: Element | undefined): string {
  return hexOf(integer).replace(/^(00)+/, '');
}

export function readExtensions(list: Element | undefined): Map<string, Extension> {
  return new Map(
    (list ? childrenOf(list) : []).map((extension) => {
      const [id, ...rest] = childrenOf(extension);
      const critical = rest[0]?.tag === TAG.boolean && rest[0].content[0] !== 0;
      return [hexOf(id), { critical, value: Buffer.from(hexOf(rest.at(-1)), 'hex') }];
    }),
  );
}

/** Throws where the certificate is not in DER. */
export function fieldsOf(certificate: X509Certificate): CertificateFields {
  const fields = childrenOf(sequenceIn(certificate.raw)[0]);
  const version = fields[0]?.tag === TAG.context ? childrenOf(fields.shift())[0]?.content[0] : 0;
  const [serial, algorithm, issuer, , subject] = fields;
  const extensions = fields.find(({ tag }) => tag === TAG.context + 3);
  return {
    version: (version ?? 0) + 1,
    serial: serialOf(serial),
    signatureAlgorithm: childrenOf(algorithm),
    issuer: comparableName(issuer),
    subject: comparableName(subject),
    extensions: readExtensions(extensions && childrenOf(extensions)[0]),
  };
}

/** Whether a usage, by its bit number, is allowed. An absent extension allows all. */
export function allowsUsage({ extensions }: CertificateFields, extension: string, bit: number): boolean {
  // A short BIT STRING: its tag, its length, the number of unused bits, then the bits.
  const bits = extensions.get(extension)?.value.subarray(3);
  return !bits || ((bits[0] ?? 0) & (0x80 >> bit)) !== 0;
}

/** Whether both of the proxy's TLS libraries can verify a handshake that this key signs. */
export function signsTls({ asymmetricKeyType: type, asymmetricKeyDetails: details }: KeyObject): boolean {
  if (type === 'rsa') return (details?.modulusLength ?? 0) >= MIN_RSA_BITS;
  return type === 'ed25519' || (type === 'ec' && TLS_CURVES.includes(details?.namedCurve ?? ''));
}
