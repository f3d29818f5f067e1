/** The operator's metrics, as data. They are created from this, and so is their reference. */

export interface MetricDescription {
  name: string;
  type: 'counter' | 'gauge' | 'histogram';
  labels: readonly string[];
  help: string;
}

function metric<const Name extends string>(
  name: Name,
  type: MetricDescription['type'],
  labels: string[],
  help: string,
): MetricDescription & { name: `masque_operator_${Name}` } {
  return { name: `masque_operator_${name}`, type, labels, help };
}

const PROXY = ['namespace', 'proxy'];

export const OPERATOR_METRICS = [
  metric('leader', 'gauge', [], '1 on the replica that holds the Lease. Only it reports pools and proxies.'),
  metric(
    'reconciles_total',
    'counter',
    ['controller', 'result'],
    'Reconciles, with the result success, conflict or error.',
  ),
  metric('reconcile_duration_seconds', 'histogram', ['controller'], 'How long reconciles take.'),
  metric('queue_depth', 'gauge', ['controller'], 'Keys that are due and wait for a reconcile.'),
  metric(
    'watch_age_seconds',
    'gauge',
    ['resource'],
    'Time since the API server last showed that a cache is current.',
  ),
  metric(
    'watch_restarts_total',
    'counter',
    ['resource', 'cause'],
    'Watches begun again, with the cause error, expired or stalled.',
  ),
  metric(
    'api_requests_total',
    'counter',
    ['method', 'resource', 'code'],
    'Requests to the API server. The code is 0 where there was no response.',
  ),
  metric(
    'limit_exceeded_total',
    'counter',
    ['limit'],
    'Times that one of the limits of the operator was met.',
  ),
  metric(
    'pool_addresses',
    'gauge',
    ['pool', 'family', 'state'],
    'Addresses of a pool, in the state total, allocated or leased.',
  ),
  metric('pool_blocks', 'gauge', ['pool'], 'Blocks that pods hold.'),
  metric('proxy_ready', 'gauge', PROXY, '1 while the MasqueProxy is Ready.'),
  metric('proxy_pods', 'gauge', [...PROXY, 'state'], 'Pods of a proxy, in the state desired or ready.'),
  metric('proxy_tunnels', 'gauge', PROXY, 'Open tunnels in all pods of a proxy.'),
  metric('certificate_expiry_timestamp_seconds', 'gauge', PROXY, "When a proxy's certificate expires."),
];

export type MetricName = (typeof OPERATOR_METRICS)[number]['name'] extends `masque_operator_${infer Name}`
  ? Name
  : never;
