import fs from 'node:fs';
import { cached } from './cache.js';
import { CHECKOUT } from './command.js';
import { condaEnvironment } from './conda.js';
import { has } from './guard.js';
import { buildKubernetes } from './kubernetes.js';

const chart = fs.readFileSync(`${CHECKOUT}/charts/masque-operator/Chart.yaml`, 'utf8');
/** Such as 1.31. */
export const OLDEST_KUBERNETES = /^kubeVersion: ">=(\d+\.\d+)\./m.exec(chart)![1]!;

async function download(): Promise<string> {
  const wanted = `kubernetes-server=${OLDEST_KUBERNETES}`;
  return cached('kubernetes-oldest', [wanted], async (folder) => {
    const prefix = `${folder}/environment`;
    await condaEnvironment(prefix, wanted);
    fs.renameSync(`${prefix}/bin/kube-apiserver`, `${folder}/kube-apiserver`);
    fs.rmSync(prefix, { recursive: true });
  });
}

/** The kube-apiserver of the oldest release that the chart admits. A download takes seconds, a build minutes. */
export async function oldestApiServer(): Promise<string> {
  return `${await (has('micromamba') ? download() : buildKubernetes('test/tools/kubernetes-oldest'))}/kube-apiserver`;
}
