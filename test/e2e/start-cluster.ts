/** Vitest's global set-up: one cluster with the chart installed, which the files of this folder use in turn. */
import type { TestProject } from 'vitest/node';
import { startCluster, type ClusterDescription } from '../cluster/cluster.js';
import { Lab } from '../lab/lab.js';
import { lock } from '../tools/cache.js';
import { canRun } from '../tools/guard.js';
import { TEST_VALUES } from './test-values.js';

declare module 'vitest' {
  export interface ProvidedContext {
    cluster?: ClusterDescription;
  }
}

export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const lab = new Lab();
  if (canRun('The chart on a real cluster', 'root', 'go', 'apt-get')) {
    try {
      // Two clusters would starve each other.
      lab.defer(await lock('cluster'));
      const cluster = await startCluster(lab);
      await cluster.install(...TEST_VALUES);
      project.provide('cluster', cluster.description);
    } catch (error) {
      await lab.close();
      throw error;
    }
  }
  return () => lab.close();
}
