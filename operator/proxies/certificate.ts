/** The generated CA and certificate of a proxy, and when each is renewed. */
import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { dnsNames, isValidFor } from '../../dataplane/contract/keys/certificate-names.js';
import {
  BACKDATE_MS,
  issueAuthority,
  issueCertificate,
  type Issued,
} from '../../dataplane/contract/keys/certificates.js';
import { readCertificates, readKeyPair } from '../../dataplane/contract/keys/key-material.js';
import type { SecretData } from '../kube/secret-store.js';

/** After two thirds of the lifetime, which leaves the last third for someone to notice a failed renewal. */
export function renewalTime({ validFrom, validTo }: X509Certificate): number {
  const [issued, expires] = [Date.parse(validFrom) + BACKDATE_MS, Date.parse(validTo)];
  return issued + ((expires - issued) * 2) / 3;
}

/** Whether it is valid for a name, wildcard or address. */
export function certifies(certificate: X509Certificate, name: string): boolean {
  if (isIP(name)) return certificate.checkIP(name) !== undefined;
  if (name.startsWith('*.')) {
    // Clients dial names under it, and a certificate may list just those.
    return dnsNames(certificate).some((each) => each.toLowerCase().endsWith(name.slice(1).toLowerCase()));
  }
  return isValidFor(certificate, name);
}

function readPair(data: SecretData): { pair: Issued; certificate: X509Certificate } | undefined {
  try {
    const pair = readKeyPair(data['tls.crt'] ?? '', data['tls.key'] ?? '');
    return { pair, certificate: readCertificates(pair.cert)[0]! };
  } catch {
    return undefined;
  }
}

/** Returns `current` itself while it is good. A CA is renewed with its key, so clients keep trusting it. */
export async function currentAuthority(current: SecretData, commonName: string): Promise<SecretData> {
  const found = readPair(current);
  if (found && Date.now() < renewalTime(found.certificate)) return current;
  const { cert, key } = await issueAuthority(commonName, found?.pair.key);
  return { 'tls.crt': cert, 'tls.key': key };
}

/** Returns `current` itself while it is good. A name that is no longer needed is no reason to replace it. */
export async function currentCertificate(
  current: SecretData,
  authority: SecretData,
  names: string[],
  lifetimeMs: number,
): Promise<SecretData> {
  const issuer = { cert: authority['tls.crt'] ?? '', key: authority['tls.key'] ?? '' };
  const certificate = readPair(current)?.certificate;
  if (certificate && current['ca.crt'] === issuer.cert && Date.now() < renewalTime(certificate)) {
    const named = new Set(dnsNames(certificate));
    if (names.every((name) => (isIP(name) ? certificate.checkIP(name) : named.has(name)))) return current;
  }
  const { cert, key } = await issueCertificate(issuer, names, lifetimeMs);
  return { 'ca.crt': issuer.cert, 'tls.crt': cert, 'tls.key': key };
}
