/**
 * Reads what people put in Secrets. The operator checks a Secret with the same code that the pod then loads
 * it with. Every error names its cause, and none quotes a secret.
 *
 * Each `read` function takes a Secret's text and returns the parsed value. It throws if the value is
 * unusable, and calls `warn` for a part that it skips. The pod calls them on its main thread at each load.
 */
import {
  createHash,
  createPrivateKey,
  createPublicKey,
  type JsonWebKey,
  type KeyObject,
  randomBytes,
  timingSafeEqual,
  X509Certificate,
} from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { EXTENSION, fieldsOf, MIN_RSA_BITS, signsTls } from './certificate-fields.js';
import { htpasswdEntries, isPasswordHash, MAX_BCRYPT_COST, schemeOf } from './password-hashes.js';
import { pemBlocks } from './pem.js';

export interface KeyPair {
  /** The chain in PEM, leaf first. */
  readonly cert: string;
  /** PKCS#8 in PEM. */
  readonly key: string;
  readonly notAfter: Date;
}

/** Receives a problem that does not prevent the proxy from running. The message quotes no secret. */
export type Warn = (message: string) => void;

/** The RSA key sizes that pods of every version can sign with on HTTP/3. OpenSSL takes these and more. */
const SERVER_RSA_BITS = [2048, 3072, 4096];
const MIN_RSA_EXPONENT = 65_537n;
/** rustls refuses to serve a certificate that marks any extension but these as critical. */
const SERVER_EXTENSIONS = [
  EXTENSION.keyUsage,
  EXTENSION.subjectAltName,
  EXTENSION.basicConstraints,
  EXTENSION.nameConstraints,
  EXTENSION.crlDistributionPoints,
  EXTENSION.extendedKeyUsage,
];
/** A key with this problem is kept, since its set may hold no other. The verifier refuses its signatures. */
const TOO_SHORT = `has fewer than ${MIN_RSA_BITS} bits`;
const JWK_TYPES = ['RSA', 'EC', 'OKP'];
/** A user's name is an identity, which is no longer than a Secret's key. */
const USER_NAME = /^.{1,253}$/;

export function readCertificates(pem: string): X509Certificate[] {
  const blocks = pemBlocks(pem, /^CERTIFICATE$/);
  if (blocks.length === 0) throw new Error('no certificate found: expected "-----BEGIN CERTIFICATE-----"');
  if (pem.split('-----BEGIN CERTIFICATE-----').length - 1 > blocks.length) {
    throw new Error('a certificate is cut short: its END line is missing');
  }
  return blocks.map((block, index) => {
    try {
      return new X509Certificate(block);
    } catch {
      throw new Error(`certificate ${index + 1} is damaged`);
    }
  });
}

function readPrivateKey(pem: string): KeyObject {
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(pem)) {
    throw new Error('the private key has a passphrase; remove it with `openssl pkey -in KEY`');
  }
  const [block] = pemBlocks(pem, /PRIVATE KEY$/);
  if (!block) throw new Error('no private key found: expected PKCS#1, SEC1 or PKCS#8 in PEM');
  try {
    return createPrivateKey(block);
  } catch {
    throw new Error('the private key is damaged');
  }
}

/** Takes the chain in any order, and the key as PKCS#1, SEC1 or PKCS#8. */
export function readKeyPair(cert: string, key: string): KeyPair {
  const chain = readCertificates(cert);
  const privateKey = readPrivateKey(key);
  if (!signsTls(privateKey)) {
    throw new Error(`the private key must be P-256, P-384, Ed25519, or RSA of ${MIN_RSA_BITS} bits or more`);
  }
  const leaf = chain.find((certificate) => certificate.checkPrivateKey(privateKey));
  if (!leaf) throw new Error('the private key does not belong to the certificate');
  return {
    cert: [leaf, ...chain.filter((certificate) => certificate !== leaf)].join(''),
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
    notAfter: new Date(leaf.validTo),
  };
}

function checkForQuic(leaf: X509Certificate): void {
  const { modulusLength: bits, publicExponent } = leaf.publicKey.asymmetricKeyDetails ?? {};
  if (bits && !SERVER_RSA_BITS.includes(bits + (bits % 2))) {
    throw new Error(`the RSA key has ${bits} bits, and HTTP/3 needs one of ${SERVER_RSA_BITS.join(', ')}`);
  }
  if (publicExponent && publicExponent < MIN_RSA_EXPONENT) {
    throw new Error(`the RSA key's exponent is ${publicExponent}, and HTTP/3 needs ${MIN_RSA_EXPONENT}`);
  }
  const { version, extensions } = fieldsOf(leaf);
  if (version !== 3) {
    throw new Error(`the certificate is X.509 version ${version}; issue it again with a subjectAltName`);
  }
  if ([...extensions].some(([id, { critical }]) => critical && !SERVER_EXTENSIONS.includes(id))) {
    throw new Error('the certificate has a critical extension that HTTP/3 cannot serve');
  }
}

/** A pair for the proxy to serve: checked by OpenSSL, and by what is known of rustls without loading it. */
export function readServerKeyPair(cert: string, key: string): KeyPair {
  const pair = readKeyPair(cert, key);
  checkForQuic(new X509Certificate(pair.cert));
  try {
    createSecureContext({ cert: pair.cert, key: pair.key });
  } catch (error) {
    const reason = error instanceof Error && 'reason' in error ? error.reason : error;
    throw new Error(`HTTP/2 and HTTP/1.1 cannot serve the certificate: ${reason}`, { cause: error });
  }
  return pair;
}

export function generateToken(): string {
  return randomBytes(32).toString('base64url');
}

/** Drops the newline or byte-order mark that `echo` and editors add. */
export function readToken(text: string): string {
  const token = text.trim();
  if (token === '') throw new Error('the token is empty');
  if (!/^[ -~]+$/.test(token)) throw new Error('the token must be one line of printable ASCII');
  return token;
}

/** What one key of the Secret gives: a token or a hash for that key, or the users of an htpasswd file. */
function entriesOf(key: string, text: string, warn: Warn): [identity: string, secret: string][] {
  const users = htpasswdEntries(text);
  const entries = users ?? [[key, withKeyInErrors(key, () => readToken(text))]];
  return entries.filter(([identity, secret], index) => {
    const where = `key ${JSON.stringify(key)}${users ? `, entry ${index + 1}` : ''}`;
    if (users && !USER_NAME.test(identity)) {
      warn(`${where}: the user name is empty or too long, so it admits nobody`);
      return false;
    }
    if (schemeOf(secret) || !(users || isPasswordHash(secret))) return true;
    const known = `bcrypt up to cost ${MAX_BCRYPT_COST}, apr1 or SHA-1`;
    warn(`${where}: the password hash is not ${known}, so it admits nobody; make one with \`htpasswd -nB\``);
    return false;
  });
}

/** From identity to token, or to a password hash that `schemeOf` knows. */
export function readTokens(data: Record<string, string>, warn: Warn = () => {}): Map<string, string> {
  const secrets = new Map<string, string>();
  const owners = new Map<string, string>();
  for (const [key, text] of Object.entries(data)) {
    for (const [identity, secret] of entriesOf(key, text, warn)) {
      const hasOwnKey = identity !== key && Object.hasOwn(data, identity);
      if (hasOwnKey || secrets.has(identity)) {
        warn(
          `key ${JSON.stringify(key)}: ${JSON.stringify(identity)} is defined elsewhere, and ignored here`,
        );
        continue;
      }
      const other = owners.get(secret);
      if (other !== undefined) {
        throw new Error(`${JSON.stringify(other)} and ${JSON.stringify(identity)} have the same token`);
      }
      // A password comes with its user's name, so two users may share one.
      if (!isPasswordHash(secret)) owners.set(secret, identity);
      secrets.set(identity, secret);
    }
  }
  return secrets;
}

/** Tokens are compared by digest, so the time that it takes says nothing of their length or content. */
export function tokenDigest(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

export function sameToken(a: string, b: string): boolean {
  return timingSafeEqual(tokenDigest(a), tokenDigest(b));
}

function readJwks(text: string, warn: Warn): JsonWebKey[] {
  let parsed: JsonWebKey & { keys?: JsonWebKey[] };
  try {
    parsed = JSON.parse(text);
  } catch {
    throw new Error('the JWKS is not valid JSON');
  }
  const keys = Array.isArray(parsed.keys) ? parsed.keys : [parsed];
  // RFC 7517 section 5: a key that is not understood is ignored, and the rest of its set is used.
  return keys.filter((key, index) => {
    if (key?.d !== undefined || key?.priv !== undefined || key?.kty === 'oct') {
      throw new Error('the JWKS must hold only public keys');
    }
    const problem = jwkProblem(key);
    if (problem) warn(`JWK ${index + 1} ${problem}, so it admits nobody`);
    return !problem || problem === TOO_SHORT;
  });
}

/** Why no JWT can be verified with this key, if none can. */
export function jwkProblem(key: JsonWebKey | null): string | undefined {
  if (!key || !JWK_TYPES.includes(key.kty ?? '')) return 'has an unknown kty';
  try {
    const { modulusLength = Infinity } = createPublicKey({ key, format: 'jwk' }).asymmetricKeyDetails ?? {};
    return modulusLength < MIN_RSA_BITS ? TOO_SHORT : undefined;
  } catch {
    return 'is damaged or on an unknown curve';
  }
}

function publicJwk(source: Parameters<typeof createPublicKey>[0]): JsonWebKey {
  try {
    return createPublicKey(source).export({ format: 'jwk' });
  } catch {
    throw new Error('a public key is damaged, or of an unknown type');
  }
}

/** Each value is a JWKS, one JWK, or public keys or certificates in PEM. */
export function readJwtKeys(data: Record<string, string>, warn: Warn = () => {}): JsonWebKey[] {
  const keys = Object.entries(data).flatMap(([name, text]) =>
    withKeyInErrors(name, () => {
      const warnOfKey: Warn = (message) => warn(`key ${JSON.stringify(name)}: ${message}`);
      if (text.trim().startsWith('{')) return readJwks(text.trim(), warnOfKey);
      const blocks = pemBlocks(text, /PUBLIC KEY$|^CERTIFICATE$/);
      if (blocks.length === 0) throw new Error('expected a JWKS, or a public key in PEM');
      const keys = blocks.map(publicJwk);
      for (const problem of keys.map(jwkProblem))
        if (problem) warnOfKey(`a key ${problem}, so it admits nobody`);
      return keys;
    }),
  );
  if (keys.length === 0) throw new Error('it holds no key that can verify a JWT');
  return keys;
}

function withKeyInErrors<T>(key: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new Error(`key ${JSON.stringify(key)}: ${error instanceof Error ? error.message : error}`, {
      cause: error,
    });
  }
}
