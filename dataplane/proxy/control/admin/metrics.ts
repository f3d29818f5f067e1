/** Renders the metrics of the catalogue. Nothing is kept between scrapes, so no series outlives its item. */
import { type Metric, Registry } from 'prom-client';
import { printable } from '../../../base/terminal-text.js';
import type { Sample } from '../../../telemetry/counter-totals.js';
import {
  type MetricDescription,
  type MetricName,
  PROXY_METRICS,
} from '../../../telemetry/metric-catalogue.js';

interface Series {
  readonly metricName: string;
  readonly labels: Sample['labels'];
  readonly value: number;
}

export function sample(name: MetricName, value: number, labels: Sample['labels'] = {}): Sample {
  return { name, labels, value };
}

/** One series for each of the first `cap` items, and a gauge of how many more there are. */
export function perItem<Item extends { identity: string }>(
  name: MetricName,
  items: Iterable<Item>,
  cap: number,
  describe: (item: Item) => [value: number, labels: Sample['labels']],
): Sample[] {
  const samples: Sample[] = [];
  let omitted = 0;
  for (const item of items) {
    if (samples.length >= cap) omitted++;
    // The text format escapes only line feeds, and a JWT's subject can hold any other control.
    else samples.push(sample(name, ...describe({ ...item, identity: printable(item.identity) })));
  }
  return [...samples, sample('masque_series_omitted', omitted, { metric: name })];
}

function seriesNamed(metricName: string, samples: readonly Sample[]): Series[] {
  return samples.filter(({ name }) => name === metricName).map((found) => ({ ...found, metricName }));
}

/** Workers add to one bucket for each observation; Prometheus wants each to include those below it. */
function histogramSeries(name: string, samples: readonly Sample[]): Series[] {
  const bound = ({ labels }: Series): number => (labels.le === '+Inf' ? Infinity : Number(labels.le));
  const buckets = seriesNamed(`${name}_bucket`, samples).sort((a, b) => bound(a) - bound(b));
  return seriesNamed(`${name}_sum`, samples).flatMap((sum) => {
    let count = 0;
    const own = buckets
      .filter(({ labels }) => Object.entries(sum.labels).every(([label, value]) => labels[label] === value))
      .map((bucket) => ({ ...bucket, value: (count += bucket.value) }));
    return [...own, sum, { metricName: `${name}_count`, labels: sum.labels, value: count }];
  });
}

function collector({ name, help, type }: MetricDescription, samples: readonly Sample[]): Metric {
  const values = type === 'histogram' ? histogramSeries(name, samples) : seriesNamed(name, samples);
  // A registry needs only `get`. prom-client's own classes cannot take totals that were counted elsewhere.
  return { name, get: async () => ({ name, help, type, values }) } as unknown as Metric;
}

export function renderMetrics(samples: readonly Sample[]): Promise<string> {
  const registry = new Registry();
  for (const description of PROXY_METRICS) registry.registerMetric(collector(description, samples));
  return registry.metrics();
}
