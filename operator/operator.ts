/** Puts the operator together. Every replica watches and serves the admin API; only the leader writes. */
import type { KubeConfig } from '@kubernetes/client-node';
import type { Logger } from 'pino';
import { createOperatorAdmin, type AdminFiles } from './admin-api.js';
import { Controllers } from './controllers.js';
import { addFleetListings } from './fleet/listings.js';
import { PodAdmin } from './fleet/pod-admin.js';
import { KubeClient, type ClientHooks } from './kube/client.js';
import { LeaderElection, NotLeaderError } from './kube/leader-election.js';
import { SecretStore } from './kube/secret-store.js';
import { probeServiceRanges } from './kube/service-ranges.js';
import { measureFleet, Metrics, type SetGauge } from './metrics.js';
import type { ProxySettings } from './proxies/proxy-controller.js';
import { World } from './world/world.js';

const PROBE_RETRY_MS = 60_000;

export interface OperatorSettings {
  version: string;
  lease: { namespace: string; name: string; identity: string };
  admin: AdminFiles & { host: string; port: number };
  /** Empty for all. */
  namespaces: string[];
  watchTimeoutMs: number;
  podMonitors: boolean;
  clusterCidrs: string[];
  coolDownMs: number;
  proxies: ProxySettings;
}

/** Resolves, once the admin API listens, to the function that stops it all. */
export async function startOperator(
  config: KubeConfig,
  settings: OperatorSettings,
  log: Logger,
): Promise<() => Promise<void>> {
  const metrics = new Metrics();
  const limitMet = (limit: string): void => metrics.count('limit_exceeded_total', { limit });
  const onResponse: ClientHooks['onResponse'] = (method, { plural: resource }, code) =>
    metrics.count('api_requests_total', { method, resource, code });

  /**
   * Counts changes of leadership. If it moves while a new leader lists the cluster, that leader does
   * not start.
   */
  let term = 0;
  /** Whether this replica leads and has listed the cluster since it began to. */
  let working = false;
  const beforeWrite = (): void => {
    if (!working || !election.leading) throw new NotLeaderError();
  };
  const client = new KubeClient(config, { onResponse, beforeWrite });
  // Without `beforeWrite`, since a follower must be able to write the Lease.
  const leaseClient = new KubeClient(config, { onResponse });
  const world = new World(client, {
    ...settings,
    onRestart({ plural: resource }, cause, error) {
      metrics.count('watch_restarts_total', { resource, cause });
      log[cause === 'expired' ? 'debug' : 'warn']({ resource, cause, err: error }, 'starting a watch again');
    },
  });
  const secrets = new SecretStore(client, world.secrets);
  const podAdmin = new PodAdmin(secrets, () => limitMet('pod_answer_bytes'));
  const { coolDownMs, proxies: proxySettings } = settings;
  const controllers = new Controllers({
    client,
    world,
    secrets,
    podAdmin,
    metrics,
    log,
    coolDownMs,
    proxySettings,
  });

  async function findServiceRanges(thisTerm: number): Promise<void> {
    if (world.serviceCidrs.served || term !== thisTerm) return;
    const remedy = "name them in the chart's clusterCidrs";
    try {
      // A dry run changes nothing, so it may come before this replica is allowed to write.
      const ranges = await probeServiceRanges(
        leaseClient,
        settings.namespaces[0] ?? settings.lease.namespace,
      );
      if (ranges.length === 0) log.warn(`the API server does not tell its Service ranges; ${remedy}`);
      world.setServiceRanges(ranges);
    } catch (error) {
      log.warn({ err: error }, `cannot ask for the Service ranges; if this lasts, ${remedy}`);
      setTimeout(() => void findServiceRanges(thisTerm), PROBE_RETRY_MS).unref();
    }
  }

  async function changeRole(leading: boolean): Promise<void> {
    const thisTerm = ++term;
    working = false;
    controllers.stop();
    if (!leading) return log.info('no longer leading');
    await world.refresh();
    await findServiceRanges(thisTerm);
    if (term !== thisTerm) return;
    working = true;
    controllers.start();
    log.info({ identity: settings.lease.identity }, 'leading');
  }
  const election = new LeaderElection(leaseClient, {
    ...settings.lease,
    log,
    onChange: (leading) => void changeRole(leading),
  });

  function measure(set: SetGauge): void {
    set('leader', {}, election.leading ? 1 : 0);
    for (const [controller, { depth }] of Object.entries(controllers.queues))
      set('queue_depth', { controller }, depth);
    for (const { kind, ageMs } of world.caches)
      set('watch_age_seconds', { resource: kind.plural }, ageMs / 1000);
    if (working) measureFleet(world, controllers.reports, set);
  }
  let listed = false;
  const app = await createOperatorAdmin(settings.admin, log, {
    version: settings.version,
    ready: () => listed,
    metrics: () => metrics.render(measure),
    onRefusal: limitMet,
  });
  addFleetListings(app, world, podAdmin);
  const { host, port } = settings.admin;
  const address = await app.listen({ host, port }).catch((error: NodeJS.ErrnoException) => {
    if (host !== '::' || error.code !== 'EAFNOSUPPORT') throw error;
    return app.listen({ host: '0.0.0.0', port });
  });
  log.info({ adminPort: Number(new URL(address).port), version: settings.version }, 'listening');

  const firstListing = world.refresh();
  for (const cache of world.caches) cache.start();
  // A replica that cannot read the cluster must not keep the Lease from one that can.
  void firstListing.then(() => {
    listed = true;
    election.start();
  });

  return async () => {
    await election.stop();
    for (const cache of world.caches) cache.stop();
    await app.close();
    for (const connections of [client, leaseClient, podAdmin]) connections.close();
  };
}
