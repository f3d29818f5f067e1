/**
 * Reads what people put in Secrets. The operator checks a Secret with the same code that the pod
 * then loads it with. Every error names its cause, and none quotes a secret.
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

export interface KeyPair {
  /** The chain in PEM, leaf first. */
  readonly cert: string;
  /** PKCS#8 in PEM. */
  readonly key: string;
  readonly notAfter: Date;
}

/** The least that the TLS libraries of the proxy and of browsers accept. */
const MIN_RSA_BITS = 2048;
const TLS_CURVES = ['prime256v1', 'secp384r1'];

/** The blocks with a matching label, rewritten without the carriage returns and indents of editors. */
function pemBlocks(text: string, label: RegExp): string[] {
  return [...text.matchAll(/-----BEGIN ([A-Z0-9 ]+)-----([\s\S]*?)-----END \1-----/g)]
    .filter(([, name]) => label.test(name!))
    .map(([, name, body]) => {
      const lines = body!.replace(/\s+/g, '').match(/.{1,64}/g) ?? [];
      return [`-----BEGIN ${name}-----`, ...lines, `-----END ${name}-----`, ''].join('\n');
    });
}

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

function signsTls({ asymmetricKeyType: type, asymmetricKeyDetails: details }: KeyObject): boolean {
  if (type === 'rsa') return (details?.modulusLength ?? 0) >= MIN_RSA_BITS;
  return type === 'ed25519' || (type === 'ec' && TLS_CURVES.includes(details?.namedCurve ?? ''));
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

/** From identity to token. */
export function readTokens(data: Record<string, string>): Map<string, string> {
  const owners = new Map<string, string>();
  for (const [identity, text] of Object.entries(data)) {
    const token = naming(identity, () => readToken(text));
    const other = owners.get(token);
    if (other !== undefined) {
      throw new Error(`${JSON.stringify(other)} and ${JSON.stringify(identity)} have the same token`);
    }
    owners.set(token, identity);
  }
  return new Map([...owners].map(([token, identity]) => [identity, token]));
}

/** Tokens are compared by digest, so the time that it takes says nothing of their length or content. */
export function tokenDigest(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

export function sameToken(a: string, b: string): boolean {
  return timingSafeEqual(tokenDigest(a), tokenDigest(b));
}

function readJwks(text: string): JsonWebKey[] {
  let parsed: JsonWebKey & { keys?: JsonWebKey[] };
  try {
    parsed = JSON.parse(text);
  } catch {
    throw new Error('the JWKS is not valid JSON');
  }
  const keys = Array.isArray(parsed.keys) ? parsed.keys : [parsed];
  for (const key of keys) {
    if (key?.d !== undefined || key?.kty === 'oct') throw new Error('the JWKS must hold only public keys');
    publicJwk({ key, format: 'jwk' });
  }
  return keys;
}

function publicJwk(source: Parameters<typeof createPublicKey>[0]): JsonWebKey {
  try {
    return createPublicKey(source).export({ format: 'jwk' });
  } catch {
    throw new Error('a public key is damaged, or of an unknown type');
  }
}

/** Each value is a JWKS, one JWK, or public keys or certificates in PEM. */
export function readJwtKeys(data: Record<string, string>): JsonWebKey[] {
  const keys = Object.entries(data).flatMap(([name, text]) =>
    naming(name, () => {
      if (text.trim().startsWith('{')) return readJwks(text.trim());
      const blocks = pemBlocks(text, /PUBLIC KEY$|^CERTIFICATE$/);
      if (blocks.length === 0) throw new Error('expected a JWKS, or a public key in PEM');
      return blocks.map(publicJwk);
    }),
  );
  if (keys.length === 0) throw new Error('it holds no key');
  return keys;
}

function naming<T>(key: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new Error(`key ${JSON.stringify(key)}: ${error instanceof Error ? error.message : error}`, {
      cause: error,
    });
  }
}
