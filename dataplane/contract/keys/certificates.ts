/** Issues the CA and the certificate of a proxy that is given none. */
import 'reflect-metadata';
import { createPrivateKey, generateKeyPairSync, createPublicKey, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';

/** Both in PEM. */
export interface Issued {
  cert: string;
  key: string;
}

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;
const AUTHORITY_LIFETIME_MS = 3650 * DAY_MS;
const CERTIFICATE_LIFETIME_MS = 90 * DAY_MS;
/** So that a client whose clock is behind takes a new certificate. */
export const BACKDATE_MS = 3_600_000;

function generateKey(): string {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: ALGORITHM.namedCurve });
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
}

function signingKey(key: string): Promise<webcrypto.CryptoKey> {
  const der = createPrivateKey(key).export({ type: 'pkcs8', format: 'der' });
  return webcrypto.subtle.importKey('pkcs8', der, ALGORITHM, false, ['sign']);
}

function publicKey(key: string): x509.PublicKey {
  return new x509.PublicKey(createPublicKey(key).export({ type: 'spki', format: 'pem' }).toString());
}

async function sign(
  subject: { name: string; key: string },
  issuer: { name: string | x509.Name; key: string },
  lifetimeMs: number,
  extensions: x509.Extension[],
): Promise<Issued> {
  const certificate = await x509.X509CertificateGenerator.create({
    subject: subject.name,
    issuer: issuer.name,
    notBefore: new Date(Date.now() - BACKDATE_MS),
    notAfter: new Date(Date.now() + lifetimeMs),
    signingAlgorithm: ALGORITHM,
    publicKey: publicKey(subject.key),
    signingKey: await signingKey(issuer.key),
    extensions: [
      ...extensions,
      await x509.SubjectKeyIdentifierExtension.create(publicKey(subject.key)),
      await x509.AuthorityKeyIdentifierExtension.create(publicKey(issuer.key)),
    ],
  });
  return { cert: `${certificate.toString('pem')}\n`, key: subject.key };
}

/** Given the name and key of an earlier CA, renews it: clients that trust the earlier one notice nothing. */
export function issueAuthority(commonName: string, key = generateKey()): Promise<Issued> {
  // RFC 5280, appendix A.1: a common name has at most 64 characters.
  const self = { name: `CN=${commonName.slice(0, 64)}`, key };
  return sign(self, self, AUTHORITY_LIFETIME_MS, [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
  ]);
}

/** A server's certificate for `names`, each a DNS name or an address. */
export function issueCertificate(
  authority: Issued,
  names: string[],
  lifetimeMs = CERTIFICATE_LIFETIME_MS,
): Promise<Issued> {
  const issuer = { name: new x509.X509Certificate(authority.cert).subjectName, key: authority.key };
  return sign({ name: 'CN=MASQUE proxy', key: generateKey() }, issuer, lifetimeMs, [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    new x509.SubjectAlternativeNameExtension(
      names.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
    ),
  ]);
}
