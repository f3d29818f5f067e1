/** The names that a server's certificate is for, and which of several certificates a client gets. */
import type { X509Certificate } from 'node:crypto';

export function dnsNames(certificate: X509Certificate): string[] {
  return [...(certificate.subjectAltName ?? '').matchAll(/(?:^|, )DNS:([^,]+)/g)].map(([, name]) => name!);
}

/** Like browsers, Go and rustls, this ignores the common name. */
export function isValidFor(certificate: X509Certificate, name: string): boolean {
  return certificate.checkHost(name, { subject: 'never', partialWildcards: false }) !== undefined;
}

/** A client gets the first certificate that is valid for the name it asks for. Says why that is never this one. */
export function whyNeverChosen(certificate: X509Certificate, earlier: X509Certificate[]): string | undefined {
  const names = dnsNames(certificate);
  if (names.length === 0) return 'is never served, since it has no DNS name for a client to ask for';
  const hasName = (other: X509Certificate, name: string): boolean =>
    dnsNames(other).some((each) => each.toLowerCase() === name.toLowerCase()) || isValidFor(other, name);
  if (!names.every((name) => earlier.some((other) => hasName(other, name)))) return undefined;
  return `is never served, since an earlier certificate is for ${names.join(', ')} too (a generated one is for all of spec.hostnames)`;
}
