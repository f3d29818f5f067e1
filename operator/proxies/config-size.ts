/**
 * Keeps the configuration within the one Secret that carries it. Valid Secrets can add up to more than that,
 * and a write that the API server refuses would hold back every revocation. Pure.
 */
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import {
  MAX_SECRET_BYTES,
  sizeOf,
  type Configuration,
  type Materials,
} from '../fleet/stored-configuration.js';
import { fails, type Verdict } from '../kube/status-writer.js';
import type { Rendered } from './configuration.js';

/** What added tokens leave free, so that the spec, the certificate and the cluster can still grow. */
const RESERVE_BYTES = 64 * 2 ** 10;

type Render = (spec: MasqueProxySpec, materials: Materials) => Rendered;
type Token = [identity: string, token: string];

/**
 * Leaves out tokens until it fits. Those already delivered stay, changed ones come next, and new
 * identities last.
 */
export function renderToFit(
  render: Render,
  spec: MasqueProxySpec,
  materials: Materials,
  delivered: Configuration | undefined,
): Rendered & { fault?: Verdict } {
  const whole = render(spec, materials);
  if (sizeOf(whole.data) <= MAX_SECRET_BYTES) return whole;

  const before = new Map(Object.entries(delivered?.materials.tokens ?? {}));
  const tokens = Object.entries(materials.tokens ?? {});
  const kept = tokens.filter(([identity, token]) => before.get(identity) === token);
  const waiting = tokens
    .filter(([identity, token]) => before.get(identity) !== token)
    .sort(([a], [b]) => Number(before.has(b)) - Number(before.has(a)));
  // In the Secret's order, so that the same tokens always make the same revision.
  const withTokens = (others: Materials, some: Token[]): Materials => {
    const chosen = new Set(some);
    return others.tokens
      ? { ...others, tokens: Object.fromEntries(tokens.filter((each) => chosen.has(each))) }
      : others;
  };

  const least = render(spec, withTokens(materials, kept));
  if (sizeOf(least.data) > MAX_SECRET_BYTES) {
    const cause = `The spec and its Secrets take ${sizeOf(whole.data)} bytes, and pods can be given ${MAX_SECRET_BYTES}.`;
    const last = delivered?.spec ? render(delivered.spec, withTokens(delivered.materials, kept)) : least;
    const outcome = delivered?.spec
      ? ' They keep their last configuration, less the tokens that were revoked.'
      : '';
    return { ...last, fault: fails('ConfigTooLarge', cause + outcome) };
  }

  let room = MAX_SECRET_BYTES - sizeOf(least.data);
  const omitted: string[] = [];
  for (const entry of waiting) {
    const bytes = Buffer.byteLength(JSON.stringify(entry)) - 1;
    if (room - bytes < (before.has(entry[0]) ? 0 : RESERVE_BYTES)) omitted.push(entry[0]);
    else {
      room -= bytes;
      kept.push(entry);
    }
  }
  const message =
    `${omitted.length} of ${tokens.length} tokens do not fit in the pods' configuration and are refused, among them ` +
    `that of ${JSON.stringify(omitted[0])}. Every other change applies. Use fewer or shorter tokens, or JWTs.`;
  return { ...render(spec, withTokens(materials, kept)), fault: fails('ConfigTooLarge', message) };
}
