import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { PodReports } from './fleet/pod-reports.js';
import { OPERATOR_METRICS, type MetricName } from './metric-catalogue.js';
import type { World } from './world/world.js';

type Labels = Record<string, string | number>;
export type SetGauge = (name: MetricName, labels: Labels, value: number) => void;

export class Metrics {
  private readonly registry = new Registry();
  private readonly counters = new Map<string, Counter>();
  private readonly gauges = new Map<string, Gauge>();
  private readonly histograms = new Map<string, Histogram>();

  constructor() {
    for (const { name, type, labels, help } of OPERATOR_METRICS) {
      const options = { name, help, labelNames: labels, registers: [this.registry] };
      const key = name.replace('masque_operator_', '');
      if (type === 'counter') this.counters.set(key, new Counter(options));
      else if (type === 'gauge') this.gauges.set(key, new Gauge(options));
      else this.histograms.set(key, new Histogram(options));
    }
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 200 });
    // Gauges that are named like counters, which promtool refuses.
    for (const what of ['handles', 'requests', 'resources'])
      this.registry.removeSingleMetric(`nodejs_active_${what}_total`);
  }

  count(name: MetricName, labels: Labels): void {
    this.counters.get(name)?.inc(labels);
  }

  observe(name: MetricName, labels: Labels, value: number): void {
    this.histograms.get(name)?.observe(labels, value);
  }

  /** Gauges are set afresh for each scrape, so a deleted pool or proxy leaves no series behind. */
  render(measure: (set: SetGauge) => void): Promise<string> {
    for (const gauge of this.gauges.values()) gauge.reset();
    measure((name, labels, value) => this.gauges.get(name)?.set(labels, value));
    return this.registry.metrics();
  }
}

export function measureFleet(world: World, reports: PodReports, set: SetGauge): void {
  for (const { metadata, status } of world.pools.list()) {
    const pool = metadata.name;
    set('pool_blocks', { pool }, status?.blockCount ?? 0);
    for (const family of ['ipv4', 'ipv6'] as const) {
      const counts = status?.[family];
      if (!counts || (counts.total === '0' && counts.allocated === '0')) continue;
      for (const [state, count] of Object.entries(counts))
        set('pool_addresses', { pool, family, state }, Number(count));
    }
  }
  for (const { metadata, status } of world.proxies.list()) {
    const labels = { namespace: metadata.namespace, proxy: metadata.name };
    const ready = status?.conditions?.some((each) => each.type === 'Ready' && each.status === 'True');
    const tunnels = world.podsOf(metadata).map((pod) => reports.of(pod).status?.tunnels ?? 0);
    set('proxy_ready', labels, ready ? 1 : 0);
    set('proxy_pods', { ...labels, state: 'desired' }, status?.pods ?? 0);
    set('proxy_pods', { ...labels, state: 'ready' }, status?.readyPods ?? 0);
    set(
      'proxy_tunnels',
      labels,
      tunnels.reduce((sum, count) => sum + count, 0),
    );
    if (status?.certificateExpiry) {
      set('certificate_expiry_timestamp_seconds', labels, Date.parse(status.certificateExpiry) / 1000);
    }
  }
}
