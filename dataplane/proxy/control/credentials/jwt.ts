/** Verifies JWTs (RFC 7519), each once however many tunnels present it. */
import type { JsonWebKey } from 'node:crypto';
import { decodeProtectedHeader, errors, jwtVerify } from 'jose';
import { LRUCache } from 'lru-cache';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import { principalOf } from '../../../policy/principal.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { overLimit, unavailable } from '../requests/refusal.js';
import { type Credential, isIdentity, type Verdict } from './credential.js';
import type { RemoteKeys } from './remote-keys.js';

/** Anyone can make us check a signature. This admits 1,000 clients that arrive at once, each with its own. */
export const MAX_VERIFICATIONS = 2048;
const CACHED_TOKENS = 4096;
/** For `nbf` only: an issuer's clock may be ahead of ours. */
const CLOCK_TOLERANCE_SECONDS = 60;
/** No `none`, and no HMAC, with which a public key would serve as the secret (RFC 8725 section 2.1). */
const ALGORITHMS = [
  ...['RS', 'PS', 'ES'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`)),
  'EdDSA',
  'Ed25519',
];

const tooMany = limitCounter('jwt_verifications');
const UNSIGNED = { rejected: 'the JWT is not signed by a trusted key' };

type Settings = NonNullable<MasqueProxySpec['auth']['jwt']>;

function keyIdOf(token: string): unknown {
  try {
    return decodeProtectedHeader(token).kid;
  } catch {
    return undefined;
  }
}

export class JwtVerifier {
  private readonly accepted = new LRUCache<string, Credential>({ max: CACHED_TOKENS });
  private acceptedUnder?: readonly JsonWebKey[];
  private readonly pending = new Map<string, Promise<Verdict>>();

  constructor(
    private readonly settings: Settings,
    private readonly source: Pick<RemoteKeys, 'keys'> & Partial<Pick<RemoteKeys, 'refresh'>>,
  ) {}

  /** The caller checks the expiry. Throws `Refused` where it cannot tell. */
  async verify(token: string): Promise<Verdict> {
    const known = this.acceptedNow().get(token) ?? this.pending.get(token);
    if (known) return known;
    if (this.pending.size >= MAX_VERIFICATIONS) throw overLimit(tooMany, 'too many JWTs are being verified');
    const verdict = this.judge(token).finally(() => this.pending.delete(token));
    this.pending.set(token, verdict);
    return verdict;
  }

  private acceptedNow(): LRUCache<string, Credential> {
    if (this.acceptedUnder !== this.source.keys) this.accepted.clear();
    this.acceptedUnder = this.source.keys;
    return this.accepted;
  }

  private async judge(token: string): Promise<Verdict> {
    for (;;) {
      const { keys } = this.source;
      const verdict = await this.checkAgainst(token, keys ?? []);
      // The issuer may have begun to sign with a new key.
      if (verdict === UNSIGNED) await this.source.refresh?.();
      if (keys !== this.source.keys) continue;
      if (!keys) throw unavailable("the JWT issuer's keys cannot be fetched");
      if ('principal' in verdict) this.acceptedNow().set(token, verdict);
      return verdict;
    }
  }

  private async checkAgainst(token: string, keys: readonly JsonWebKey[]): Promise<Verdict> {
    const { issuer, audience, identityClaim } = this.settings;
    const keyId = keyIdOf(token);
    // A key that came as PEM has no ID.
    for (const key of keys.filter(({ kid }) => kid === undefined || keyId === undefined || kid === keyId)) {
      try {
        const { payload } = await jwtVerify(token, key, {
          issuer,
          audience,
          algorithms: ALGORITHMS,
          requiredClaims: ['exp'],
          clockTolerance: CLOCK_TOLERANCE_SECONDS,
        });
        const identity = payload[identityClaim];
        if (!isIdentity(identity)) return { rejected: `the JWT has no usable ${identityClaim} claim` };
        return { kind: 'jwt', principal: principalOf(identity), expiresAt: payload.exp! * 1000, token };
      } catch (error) {
        // Claims are looked at only once the signature is good.
        if (error instanceof errors.JWTExpired) return { rejected: 'the JWT has expired' };
        if (error instanceof errors.JWTClaimValidationFailed) {
          return { rejected: `the ${error.claim} claim of the JWT is missing or not accepted` };
        }
      }
    }
    return UNSIGNED;
  }
}
