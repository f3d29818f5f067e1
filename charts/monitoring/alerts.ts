/** The alerting rules. Each has a runbook under its name in docs/monitoring.md. */
import { operator, POD, PROXY_JOB, sum } from './queries.js';

export interface Alert {
  alert: string;
  expr: string;
  for: string;
  /** `critical` is for what clients feel now or within a day. */
  severity: 'critical' | 'warning';
  summary: string;
  /** What to do first. */
  description: string;
}

const PROXY = '{{ $labels.namespace }}/{{ $labels.proxy }}';
const THIS_POD = `${PROXY} on {{ $labels.node }}`;
const STATUS = 'Run `kubectl masque status -n {{ $labels.namespace }} {{ $labels.proxy }}`';
const LOGS = 'Run `kubectl logs -n {{ $labels.namespace }} {{ $labels.pod }}`';

const all = (metric: string, ...matchers: string[]): string =>
  `${metric}{${[PROXY_JOB, ...matchers].join(', ')}}`;
const podRate = (series: string): string => sum(`rate(${series}[5m])`, ...POD);
const byProxy = (series: string): string => `max by (namespace, proxy) (${series})`;
const pool = (state: string): string =>
  `max by (pool, family) (${operator('pool_addresses', `state="${state}"`)})`;
/** A bandwidth limit that drops packets is doing what it was set to do, and so is a bound port that turns strangers away. */
const dropped = podRate(all('masque_dropped_packets_total', 'reason!~"bandwidth|denied_peer|unknown_peer"'));
const certificateLeft = `min by (namespace, proxy) (${all('masque_certificate_expiry_timestamp_seconds')}) - time()`;

const certificate = (alert: string, days: number, severity: Alert['severity']): Alert => ({
  alert,
  expr: `${certificateLeft} < ${days} * 86400`,
  for: '10m',
  severity,
  summary: `The certificate of ${PROXY} has {{ $value | humanizeDuration }} left.`,
  description: `Renew the Secret in spec.tls or spec.additionalCertificates. If the operator issues the certificate, check that it runs.`,
});

export const ALERTS: Alert[] = [
  {
    alert: 'MasqueProxyDown',
    expr: `${byProxy(operator('proxy_pods', 'state="ready"'))} == 0 and ${byProxy(operator('proxy_pods', 'state="desired"'))} > 0`,
    for: '3m',
    severity: 'critical',
    summary: `${PROXY} has no ready pod.`,
    description: `${STATUS}; the Ready condition names the cause.`,
  },
  {
    alert: 'MasquePodDown',
    expr: `${all('up')} == 0`,
    for: '5m',
    severity: 'warning',
    summary: `${THIS_POD} cannot be scraped.`,
    description: `${STATUS}. If the pod is ready, check the admin token and the firewall on the admin port.`,
  },
  {
    alert: 'MasqueProxyNotReady',
    expr: `${byProxy(operator('proxy_ready'))} == 0`,
    for: '15m',
    severity: 'warning',
    summary: `${PROXY} is not Ready.`,
    description: `${STATUS}. After a broken Secret or a stuck rollout, pods serve an old configuration.`,
  },
  {
    alert: 'MasqueConfigStale',
    expr: `${all('masque_config_stale')} == 1`,
    for: '5m',
    severity: 'warning',
    summary: `${THIS_POD} refused its newest configuration.`,
    description: `${STATUS} and fix the field that it names. Until then, revoked tokens still work.`,
  },
  certificate('MasqueCertificateExpiring', 7, 'warning'),
  certificate('MasqueCertificateAboutToExpire', 1, 'critical'),
  {
    alert: 'MasquePoolNearlyEmpty',
    expr: `${pool('leased')} / ${pool('total')} > 0.9`,
    for: '10m',
    severity: 'warning',
    summary:
      'Pool {{ $labels.pool }} has leased {{ $value | humanizePercentage }} of its {{ $labels.family }} addresses.',
    description: "Add a range to the pool's spec.cidrs. Leases that exist are not disturbed.",
  },
  {
    alert: 'MasquePodOutOfAddresses',
    expr: `${sum(all('masque_addresses_available'), ...POD, 'family')} == 0`,
    for: '5m',
    severity: 'critical',
    summary: `${THIS_POD} has no free {{ $labels.family }} address.`,
    description: `${STATUS}. If every block of the pool is held, add a range to it.`,
  },
  {
    alert: 'MasquePacketDrops',
    // The least rate keeps a pod that is nearly idle from alerting on one client's stray packets.
    expr: `${dropped} / (${dropped} + ${podRate(all('masque_packets_total'))}) > 0.05 and ${dropped} > 10`,
    for: '15m',
    severity: 'warning',
    summary: `${THIS_POD} drops {{ $value | humanizePercentage }} of its packets.`,
    description: 'See "Drops by reason" on the fleet dashboard.',
  },
  {
    alert: 'MasqueWorkersBusy',
    expr: `rate(${all('process_cpu_seconds_total')}[5m]) / (${all('masque_workers')} > 0) > 0.85`,
    for: '15m',
    severity: 'warning',
    summary: `The workers of ${THIS_POD} are {{ $value | humanizePercentage }} busy.`,
    description: 'Raise spec.workers and the CPU limit, or run the proxy on more nodes.',
  },
  {
    alert: 'MasqueWorkerRestarts',
    expr: `increase(${all('masque_worker_restarts_total')}[15m]) > 0`,
    for: '0m',
    severity: 'warning',
    summary: `A worker of ${THIS_POD} died, with its tunnels.`,
    description: `${LOGS} for the error, and report it.`,
  },
  {
    alert: 'MasqueOperatorDown',
    expr: `absent(${operator('leader')} == 1)`,
    for: '5m',
    severity: 'warning',
    summary: 'No replica of masque-operator leads.',
    description:
      "Tunnels carry on, but no change is applied and no block is added. Check the operator's pods.",
  },
  {
    alert: 'MasqueOperatorWatchStalled',
    expr: `max by (resource) (${operator('watch_age_seconds')}) > 900`,
    for: '5m',
    severity: 'warning',
    summary:
      'masque-operator has heard nothing of {{ $labels.resource }} for {{ $value | humanizeDuration }}.',
    description: "Check the operator's log for errors from the API server, such as a missing permission.",
  },
];
