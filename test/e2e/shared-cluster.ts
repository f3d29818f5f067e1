import { beforeAll, beforeEach, describe, inject, onTestFailed } from 'vitest';
import { Cluster } from '../cluster/cluster.js';
import { suiteLab, type NamespaceHost } from '../lab/vitest.js';

/** The hosts exist from the suite's first `beforeAll` on. */
export interface Stage {
  cluster: Cluster;
  client: NamespaceHost;
  target: NamespaceHost;
}

/** A suite on the shared cluster. It must leave the chart installed as it found it, and no proxy behind. */
export function onCluster(title: string, suite: (stage: Stage) => void): void {
  const description = inject('cluster');
  if (!description) return void describe.skip(title, () => suite({} as Stage)); // no test of it runs
  describe(title, () => {
    const cluster = new Cluster(suiteLab(), description);
    const stage = { cluster } as Stage; // completed below, before any test
    beforeAll(async () => {
      [stage.client, stage.target] = await Promise.all([cluster.addClient(), cluster.addTarget()]);
    });
    beforeEach(() => onTestFailed(async () => console.error(await diagnosis(cluster))));
    suite(stage);
  });
}

/** The cluster is gone by the time anyone reads of a failure. */
async function diagnosis({ kubectl }: Cluster): Promise<string> {
  const ask = (...args: string[]) => kubectl.run(...args).catch(String);
  const pods = await kubectl.list('pods', '--all-namespaces');
  const conditions = '{range .items[*].status.conditions[*]}{.type} {.reason} {.message}{"\\n"}{end}';
  const reports = await Promise.all([
    ask('get', 'pods,masque', '--all-namespaces', '--output=wide'),
    ask('get', 'masqueproxies', '--all-namespaces', `--output=jsonpath=${conditions}`),
    ...pods.map(({ metadata }) =>
      ask('logs', '--prefix', '--tail=12', '-n', metadata.namespace, metadata.name),
    ),
  ]);
  return reports.join('\n');
}
