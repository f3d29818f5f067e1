/** Keeps one link to some proxy alive: failover between endpoints, backoff, and the move on GOAWAY. */
import { setTimeout as sleep } from 'node:timers/promises';
import { ClientError } from './client-error.js';
import { dial, resolveProxy } from './dial.js';
import { ProxyLink } from './proxy-link.js';
import type { ClientSettings, Proxy } from './settings.js';

const FIRST_BACKOFF_MS = 250;
const LONGEST_BACKOFF_MS = 30_000;
/** A link that lasted this long resets the backoff. A proxy that accepts and then drops us does not. */
const STABLE_AFTER_MS = 5000;
/** After a move, replies that are on their way through the old proxy still arrive. */
const LINGER_MS = 2000;

export interface SessionUser {
  /** These addresses of a proxy are about to be dialled. */
  onResolved?(addresses: readonly string[]): Promise<void>;
  /** Opens a first tunnel on the link and moves traffic to it. Until then, the previous link carries on. */
  attach(link: ProxyLink): Promise<void>;
}

/** Jitter keeps the clients of a restarted proxy from coming back all at once. */
export function backoffMs(failures: number, random = Math.random()): number {
  return Math.min(FIRST_BACKOFF_MS * 2 ** failures, LONGEST_BACKOFF_MS) * (0.5 + random / 2);
}

async function linkTo(
  proxy: Proxy,
  settings: ClientSettings,
  user: SessionUser,
  stop: AbortSignal,
): Promise<ProxyLink> {
  const addresses = await resolveProxy(proxy);
  await user.onResolved?.(addresses);
  const versions = settings.http === 'auto' ? (['3', '2'] as const) : [settings.http];
  const link = new ProxyLink(proxy, await dial(proxy, addresses, versions, settings, stop), settings, stop);
  try {
    await user.attach(link);
  } catch (error) {
    link.close();
    throw error;
  }
  settings.reporter.event(`Connected to ${proxy.authority} over HTTP/${link.version}.`);
  if (link.version !== versions[0]) {
    settings.reporter.event(
      `  HTTP/3 did not get through, so UDP port ${proxy.port} may be blocked. Open it for less delay.`,
    );
  }
  return link;
}

/** Tries each endpoint once, from `first` on. Reports each failure but the last, which it throws. */
export async function linkToAny(
  settings: ClientSettings,
  user: SessionUser,
  stop: AbortSignal,
  first = 0,
): Promise<ProxyLink> {
  const { proxies } = settings;
  let permanent = true;
  for (let tried = 1; ; tried++) {
    try {
      return await linkTo(proxies[(first + tried - 1) % proxies.length]!, settings, user, stop);
    } catch (error) {
      if (!(error instanceof ClientError) || stop.aborted || error.exitCode !== 1) throw error;
      permanent &&= error.permanent;
      if (tried === proxies.length) throw new ClientError(error.message, error.advice, permanent);
      settings.reporter.failure(error);
    }
  }
}

/**
 * Runs until `stop`. It fails if the first round of endpoints does, since the cause is then most likely
 * a flag; later, only if every endpoint refuses for a reason that waiting does not mend.
 */
export async function runSession(
  settings: ClientSettings,
  user: SessionUser,
  stop: AbortSignal,
  onFirstLink?: () => void,
): Promise<void> {
  let link: ProxyLink | undefined;
  let next = 0;
  let failures = 0;
  while (!stop.aborted) {
    try {
      const previous = link;
      link = await linkToAny(settings, user, stop, next);
      if (previous) setTimeout(() => previous.close(), LINGER_MS);
      else onFirstLink?.();

      const since = performance.now();
      const end = await link.ended;
      if (stop.aborted) return;
      const { authority } = link.proxy;
      settings.reporter.event(
        end.draining ? `${authority} is shutting down; moving.` : `Lost ${authority}: ${end.reason}.`,
      );
      // The same proxy may still keep our address, unless it is the one that is leaving.
      next = settings.proxies.indexOf(link.proxy) + (end.draining ? 1 : 0);
      if (performance.now() - since >= STABLE_AFTER_MS) failures = 0;
    } catch (error) {
      if (stop.aborted) return;
      if (!link || !(error instanceof ClientError) || error.permanent) throw error;
      settings.reporter.failure(error);
    }
    if (failures++ === 0) continue;
    const delay = backoffMs(failures - 1);
    settings.reporter.event(`Trying again in ${(delay / 1000).toFixed(1)} s.`);
    await sleep(delay, undefined, { signal: stop }).catch(() => {});
  }
}
