/**
 * Finds a valid path from a configured CA to a client's certificate (RFC 5280 section 6.1), by the rules of
 * `openssl verify -purpose sslclient -partial_chain -auth_level 2`. OpenSSL checks each name link and signature.
 *
 * The search runs from the CAs down. So a signature is checked only with a key that is already trusted, and
 * only what such a key has signed is parsed here.
 */
import type { X509Certificate } from 'node:crypto';
import {
  allowsUsage,
  type CertificateFields,
  EXTENSION,
  fieldsOf,
  signsTls,
} from '../../../contract/keys/certificate-fields.js';
import {
  actsAsAnchor,
  hasWeakKey,
  isRevoked,
  type RevocationList,
} from '../../../contract/keys/client-trust.js';
import { hexOf, sequenceIn, TAG } from '../../../contract/keys/der.js';
import type { Rejection } from './credential.js';
import { meetsNameConstraints } from './name-constraints.js';

export interface Link {
  readonly certificate: X509Certificate;
  readonly fields: CertificateFields;
}

/** From a configured CA downward. */
export type Path = readonly Link[];

const CLIENT_AUTH = '2b06010505070302';
const DIGITAL_SIGNATURE = 0;
const KEY_AGREEMENT = 4;
const NETSCAPE_CLIENT = 0;
const KNOWN_EXTENSIONS = Object.values(EXTENSION);
/** RSA and ECDSA with SHA-2, EdDSA, and NIST's later ones. MD5 and SHA-1 can be forged. */
const STRONG_SIGNATURES = /^(2a864886f70d01010[b-e]|2a8648ce3d04030[1-4]|2b657[01]|6086480165030403..)$/;
const RSA_PSS = '2a864886f70d01010a';
/** The parameters of RSA-PSS begin with its hash, unless that is SHA-1. */
const PSS_WITH_SHA2 = /^a0..30..06096086480165030402/;

export const NOT_YET_VALID = 'is not valid yet';

export function commonNameOf(certificate: X509Certificate): string | undefined {
  return [certificate.toLegacyObject().subject?.CN].flat()[0];
}

function issued(issuer: X509Certificate, subject: X509Certificate): boolean {
  return subject.checkIssued(issuer) && subject.verify(issuer.publicKey);
}

function isStronglySigned({ signatureAlgorithm: [id, parameters] }: CertificateFields): boolean {
  return hexOf(id) === RSA_PSS ? PSS_WITH_SHA2.test(hexOf(parameters)) : STRONG_SIGNATURES.test(hexOf(id));
}

/** How many CAs may follow this one. */
function maxPathLength({ extensions }: CertificateFields): number {
  const constraints = extensions.get(EXTENSION.basicConstraints);
  const limit = constraints && sequenceIn(constraints.value).find(({ tag }) => tag === TAG.integer);
  return limit ? parseInt(hexOf(limit), 16) : Infinity;
}

/** What is wrong with a certificate wherever it stands in a path. */
function ownProblem({ certificate, fields }: Link, now: number): string | undefined {
  if (!(Date.parse(certificate.validTo) > now)) return 'has expired';
  if (!(Date.parse(certificate.validFrom) <= now)) return NOT_YET_VALID;
  if (hasWeakKey(certificate)) return 'has a weak key';
  if ([...fields.extensions].some(([id, { critical }]) => critical && !KNOWN_EXTENSIONS.includes(id))) {
    return 'has an unknown critical extension';
  }
  const purposes = fields.extensions.get(EXTENSION.extendedKeyUsage);
  if (purposes && !sequenceIn(purposes.value).map(hexOf).includes(CLIENT_AUTH)) {
    return 'is not for client authentication';
  }
  return undefined;
}

function leafProblem({ certificate, fields }: Link): string | undefined {
  const key = certificate.publicKey;
  // The addon can verify a P-521 signature, though it cannot make one.
  const verifiable = signsTls(key) || key.asymmetricKeyDetails?.namedCurve === 'secp521r1';
  if (!verifiable) return 'needs a P-256, P-384, P-521, Ed25519 or RSA key';
  const signs = [DIGITAL_SIGNATURE, KEY_AGREEMENT].some((bit) =>
    allowsUsage(fields, EXTENSION.keyUsage, bit),
  );
  const forClients = signs && allowsUsage(fields, EXTENSION.netscapeCertType, NETSCAPE_CLIENT);
  return forClients ? undefined : 'is not for client authentication';
}

/** What the CAs above a certificate have against it. */
function inheritedProblem(above: Path, { certificate, fields }: Link, isLeaf: boolean): string | undefined {
  if (!isStronglySigned(fields)) return 'has a weak signature';
  const commonName = isLeaf ? commonNameOf(certificate) : undefined;
  for (const [index, ca] of above.entries()) {
    if (!meetsNameConstraints(ca.fields, fields, commonName)) return 'has a name that its CA may not issue';
    const between = above.slice(index + 1).filter((link) => link.fields.issuer !== link.fields.subject);
    if (between.length > maxPathLength(ca.fields)) return 'is further from its root than the root allows';
  }
  return undefined;
}

export class CertificatePaths {
  /** Those that last longest first, so that a renewed CA is preferred to its earlier self. */
  private readonly anchors: Link[];
  private readonly revokedAnchors = new Set<Link>();

  constructor(
    cas: readonly X509Certificate[],
    private readonly lists: readonly RevocationList[],
  ) {
    this.anchors = cas
      .flatMap((certificate) => {
        try {
          return { certificate, fields: fieldsOf(certificate) };
        } catch {
          // It admits nobody, and `readRevocationLists` has warned of that.
          return [];
        }
      })
      .sort((a, b) => Date.parse(b.certificate.validTo) - Date.parse(a.certificate.validTo));
    for (const anchor of this.anchors) if (isRevoked(lists, anchor.fields)) this.revokedAnchors.add(anchor);
    // The loop also reaches what it adds: a revoked CA takes every configured CA below it along.
    for (const { certificate } of this.revokedAnchors) {
      for (const anchor of this.anchors) {
        if (anchor.certificate.checkIssued(certificate)) this.revokedAnchors.add(anchor);
      }
    }
  }

  /** The path ends with `leaf`. A client may have put any certificate in `presented`, in any order. */
  find(leaf: X509Certificate, presented: readonly X509Certificate[], now: number): Path | Rejection {
    const pinned = this.anchors.find(({ certificate }) => certificate.raw.equals(leaf.raw));
    if (pinned) return this.rejectionOf([pinned], true, now) ?? [pinned];

    let rejection: Rejection = { rejected: 'the client certificate is not from a trusted CA' };
    const unreached = new Set([leaf, ...presented.filter(({ ca }) => ca)]);
    const paths: Path[] = this.anchors
      .filter(({ certificate, fields }) => actsAsAnchor(certificate, fields))
      .map((anchor) => [anchor]);
    for (const above of paths) {
      for (const certificate of unreached) {
        if (!issued(above.at(-1)!.certificate, certificate)) continue;
        const path = [...above, { certificate, fields: fieldsOf(certificate) }];
        const found =
          this.rejectionOf(above.slice(0, 1), false, now) ??
          this.rejectionOf(path, certificate === leaf, now);
        if (found) {
          rejection = found;
          continue;
        }
        if (certificate === leaf) return path;
        unreached.delete(certificate);
        paths.push(path);
      }
    }
    return rejection;
  }

  /** Judges the last certificate of a path. */
  private rejectionOf(path: Path, isLeaf: boolean, now: number): Rejection | undefined {
    const link = path.at(-1)!;
    const revoked = this.revokedAnchors.has(link) || isRevoked(this.lists, link.fields);
    const problem =
      (revoked ? 'is revoked' : undefined) ??
      ownProblem(link, now) ??
      (isLeaf ? leafProblem(link) : undefined) ??
      (path.length > 1 ? inheritedProblem(path.slice(0, -1), link, isLeaf) : undefined);
    return problem ? { rejected: `${isLeaf ? '' : 'a CA of '}the client certificate ${problem}` } : undefined;
  }
}
