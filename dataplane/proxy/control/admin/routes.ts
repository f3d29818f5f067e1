/**
 * The pod's admin API. It runs on the main thread and reads shared memory. Only connections and traces involve workers.
 *
 * `createAdminApi` adds the status and the listings to the server of contract/admin-server.ts. For a scrape,
 * samples.ts reads the values and metrics.ts renders them.
 */
import { VERSION } from '../../../base/version.js';
import {
  connectionItem,
  connIdItem,
  leaseItem,
  priorityItem,
  tunnelItem,
} from '../../../contract/admin-api.js';
import { addListing, sortable } from '../../../contract/admin-listing.js';
import { type AdminServer, createAdminServer, refuse } from '../../../contract/admin-server.js';
import { TRACE_ROUTE, traceRequest } from '../../../contract/admin-trace.js';
import { HANDOVER_PROTOCOL } from '../../../contract/handover.js';
import { type PodStatus, podStatus } from '../../../contract/pod-contract.js';
import { limitCounter } from '../../../telemetry/counters.js';
import type { RunningProxy } from '../running-proxy.js';
import { addAccessRoutes } from './access-routes.js';
import { renderMetrics } from './metrics.js';
import { refuseOwnTunnels } from './own-tunnels.js';
import { collectSamples } from './samples.js';

const refusals = {
  admin_token: limitCounter('admin_token'),
  admin_requests: limitCounter('admin_requests'),
  admin_connections: limitCounter('admin_connections'),
};

function statusOf(proxy: RunningProxy, configError: string | undefined): PodStatus {
  return {
    version: VERSION,
    handover: HANDOVER_PROTOCOL,
    ready: proxy.ready,
    draining: proxy.draining,
    configRevision: proxy.config.revision,
    configError,
    ...proxy.ip.status(),
    warnings: proxy.warnings,
    connections: proxy.supervisor.connectionCounts.total,
    tunnels: proxy.registry.tunnels.size,
  };
}

function addTraceRoute(app: AdminServer, { tracer }: RunningProxy): void {
  const schema = {
    summary: "A qlog of one identity's connections. It takes the control token.",
    querystring: traceRequest,
  };
  app.post(TRACE_ROUTE, { schema }, async ({ query, socket }, reply) => {
    if (tracer.busy) return refuse(reply, 409, 'Another trace is running; try again when it has ended.');
    const left = new AbortController();
    reply.raw.once('close', () => left.abort());
    const { timeout = 0 } = socket;
    socket.setTimeout(0);
    const qlog = await tracer.trace(query, left.signal);
    socket.setTimeout(timeout);
    return reply.type('application/qlog+json').send(Buffer.from(qlog));
  });
}

export async function createAdminApi(
  proxy: RunningProxy,
  configError: () => string | undefined,
): Promise<AdminServer> {
  const app = await createAdminServer({
    title: 'MASQUE proxy admin API',
    version: VERSION,
    tls: proxy.config.spec.admin.tls ? proxy.config.tls : undefined,
    token: () => proxy.config.adminToken,
    controlToken: () => proxy.config.controlToken,
    ready: (evenIfStopping) => (evenIfStopping ? proxy.forwarding : proxy.ready),
    metrics: () => renderMetrics(collectSamples(proxy, configError() !== undefined)),
    maxConnections: proxy.descriptorShares.adminConnections,
    onRefusal: (cause) => refusals[cause].add(),
  });
  refuseOwnTunnels(app.server, proxy.registry);
  const schema = { summary: 'Readiness, revisions, blocks and problems.', response: { 200: podStatus } };
  app.get('/api/v1/status', { schema }, async () => statusOf(proxy, configError()));
  addTraceRoute(app, proxy);
  addListing(app, {
    path: '/api/v1/connections',
    summary: "Open connections, with the state of each one's path.",
    item: connectionItem,
    items: ({ identity }) => proxy.survey.items(proxy.showsAddresses, identity),
    key: ({ id }) => id.replace(/\d+/g, (digits) => sortable(Number(digits))),
  });
  addListing(app, {
    path: '/api/v1/tunnels',
    summary: 'Open tunnels.',
    item: tunnelItem,
    items: () => proxy.registry.tunnelItems(),
    key: ({ id }) => sortable(id),
  });
  addListing(app, {
    path: '/api/v1/leases',
    summary: 'Leased addresses and ranges.',
    item: leaseItem,
    items: () => proxy.ip.leases(),
    key: ({ tunnel, address }) => sortable(tunnel) + address,
  });
  addListing(app, {
    path: '/api/v1/conn-ids',
    summary: 'Conn-ID mappings of flow forwarding.',
    item: connIdItem,
    items: () => proxy.ip.connIds(),
    key: ({ tunnel, connId }) => sortable(tunnel) + connId,
  });
  addListing(app, {
    path: '/api/v1/priorities',
    summary: 'The effective priority of each context of each tunnel.',
    item: priorityItem,
    items: () => proxy.registry.priorityItems(),
    key: ({ tunnel, context }) => sortable(tunnel) + sortable(context),
  });
  addAccessRoutes(app, proxy);
  return app;
}
