/** The pieces of PromQL that the dashboards share. Scrapes add the labels job, namespace, proxy and node. */
import type { MetricName } from '../../dataplane/telemetry/metric-catalogue.js';

export const PROXY_JOB = 'job="masque-proxy"';
const OPERATOR_JOB = 'job="masque-operator"';
export const CHOSEN_PROXIES = 'namespace=~"$namespace", proxy=~"$proxy"';

type Series = MetricName | 'up' | 'masque_queue_delay_seconds_bucket';

/** A proxy's metric, on the pods that the dashboard's variables choose. */
export function pods(metric: Series, ...matchers: string[]): string {
  return `${metric}{${[PROXY_JOB, CHOSEN_PROXIES, 'node=~"$node"', ...matchers].join(', ')}}`;
}

export function operator(metric: string, ...matchers: string[]): string {
  return `masque_operator_${metric}{${[OPERATOR_JOB, ...matchers].join(', ')}}`;
}

export function rate(series: string): string {
  return `rate(${series}[$__rate_interval])`;
}

export function sum(expression: string, ...labels: string[]): string {
  return labels.length > 0 ? `sum by (${labels.join(', ')}) (${expression})` : `sum(${expression})`;
}

export function sumOfRates(metric: Series, ...labels: string[]): string {
  return sum(rate(pods(metric)), ...labels);
}

/** The labels that name one pod, and its legend. */
export const POD = ['namespace', 'proxy', 'node'];
export const POD_LEGEND = '{{namespace}}/{{proxy}} on {{node}}';
