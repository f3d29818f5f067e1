import 'reflect-metadata'; // @peculiar/x509 does not load without it
import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';
import { PROXY, PROXY_EGRESS, TARGET } from './network.js';

/** In PEM. */
export interface KeyPair {
  cert: string;
  key: string;
}

export const LAB_NAMES = [
  ...['localhost', 'proxy.test', '127.0.0.1', '127.0.0.2', '::1'],
  ...[PROXY, PROXY_EGRESS, TARGET].flatMap(Object.values),
];

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;

const newKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);

const validity = (days: number) => ({
  serialNumber: `01${randomBytes(8).toString('hex')}`,
  notBefore: new Date(Date.now() - 30 * DAY_MS),
  notAfter: new Date(Date.now() + days * DAY_MS),
  signingAlgorithm: ALGORITHM,
});

export interface Authority {
  /** The CA's certificate, in PEM. */
  cert: string;
  /** A certificate for servers and clients alike. Negative `days` make one that has expired. */
  issue(options?: { commonName?: string; names?: string[]; days?: number }): Promise<KeyPair>;
}

export async function createAuthority(name = 'Lab CA'): Promise<Authority> {
  const keys = await newKeys();
  const ca = await x509.X509CertificateGenerator.createSelfSigned({
    ...validity(365),
    name: `CN=${name}`,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return {
    cert: `${ca.toString('pem')}\n`,
    async issue({ commonName = 'proxy.test', names = LAB_NAMES, days = 90 } = {}) {
      const { publicKey, privateKey } = await newKeys();
      const alternatives = names.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value }) as const);
      const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
      const cert = await x509.X509CertificateGenerator.create({
        ...validity(days),
        subject: [{ CN: [commonName] }],
        issuer: ca.subject,
        publicKey,
        signingKey: keys.privateKey,
        extensions: [
          new x509.ExtendedKeyUsageExtension([serverAuth, clientAuth]),
          await x509.AuthorityKeyIdentifierExtension.create(keys.publicKey),
          ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(alternatives)] : []),
        ],
      });
      const key = KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
      return { cert: `${cert.toString('pem')}\n`, key };
    },
  };
}

export interface ServerCertificate extends KeyPair {
  ca: string;
  caFile: string;
  certFile: string;
  keyFile: string;
}

/** A fresh CA and a certificate for every address of the lab, also as files. */
export async function serverCertificate(lab: {
  file(name: string, contents: string): string;
}): Promise<ServerCertificate> {
  const authority = await createAuthority();
  const { cert, key } = await authority.issue();
  return {
    cert,
    key,
    ca: authority.cert,
    caFile: lab.file('ca.crt', authority.cert),
    certFile: lab.file('tls.crt', cert),
    keyFile: lab.file('tls.key', key),
  };
}
