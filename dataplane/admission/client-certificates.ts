/**
 * TLS has verified a client's chain, but against the CAs of that moment. A connection outlives them,
 * so each request is checked against the CAs of now.
 */
import { createHash, X509Certificate } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { isIdentity, type Verdict } from './credential.js';

const CACHED_CHAINS = 4096;
/** Longer than any real chain; it bounds the signatures that one request can make us check. */
const MAX_CHAIN_LENGTH = 8;

function issued(issuer: X509Certificate, subject: X509Certificate): boolean {
  return subject.checkIssued(issuer) && subject.verify(issuer.publicKey);
}

/** The certificates from `subject` up to a CA. A client may have added any certificate to `presented`. */
function pathToCa(
  subject: X509Certificate,
  presented: X509Certificate[],
  cas: readonly X509Certificate[],
): X509Certificate[] | undefined {
  if (cas.some((ca) => ca.raw.equals(subject.raw) || issued(ca, subject))) return [subject];
  const issuer = presented.find((candidate) => candidate.ca && issued(candidate, subject));
  const others = presented.filter((candidate) => candidate !== issuer);
  const rest = issuer && pathToCa(issuer, others, cas);
  return rest && [subject, ...rest];
}

/** The common name, or else the first URI, DNS name or e-mail address, as SPIFFE and cert-manager issue. */
function identityOf(leaf: X509Certificate): unknown {
  const [commonName] = [leaf.toLegacyObject().subject?.CN].flat();
  if (commonName) return commonName;
  // Node writes a value as JSON where it holds a comma or a quote.
  const name = /(?:^|, )(?:URI|DNS|email):("(?:[^"\\]|\\.)*"|[^,]*)/.exec(leaf.subjectAltName ?? '')?.[1];
  return name?.startsWith('"') ? JSON.parse(name) : name;
}

export class CertificateVerifier {
  private readonly verdicts = new LRUCache<string, Verdict>({ max: CACHED_CHAINS });

  constructor(private readonly cas: readonly X509Certificate[]) {}

  /** `chain` is in DER, leaf first. The caller checks the expiry. */
  verify(chain: readonly Uint8Array[]): Verdict {
    const key = createHash('sha256').update(Buffer.concat(chain)).digest('base64');
    const verdict = this.verdicts.get(key) ?? this.judge(chain);
    this.verdicts.set(key, verdict);
    return verdict;
  }

  private judge(chain: readonly Uint8Array[]): Verdict {
    const [leaf, ...presented] = chain.slice(0, MAX_CHAIN_LENGTH).map((der) => new X509Certificate(der));
    const path = pathToCa(leaf!, presented, this.cas);
    if (!path) return { rejected: 'the client certificate is not from a trusted CA' };
    const identity = identityOf(leaf!);
    if (!isIdentity(identity)) return { rejected: 'the client certificate names no identity' };
    const expiresAt = Math.min(...path.map((certificate) => Date.parse(certificate.validTo)));
    return { kind: 'certificate', identity, expiresAt, chain };
  }
}
