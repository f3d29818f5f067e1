import fs from 'node:fs';
import { CHECKOUT } from './command.js';
import { goPrograms, QUICK_TO_COMPILE } from './go.js';

/** Unstamped, the programs call themselves v0.0.0, which charts and version-skew checks refuse. */
function versionStamps(module: string): string {
  const manifest = fs.readFileSync(`${CHECKOUT}/${module}/go.mod`, 'utf8');
  const [, gitVersion, gitMajor, gitMinor] = /k8s\.io\/kubernetes (v(\d+)\.(\d+)\.\d+)/.exec(manifest)!;
  return Object.entries({ gitVersion, gitMajor, gitMinor })
    .map(([name, value]) => `-X k8s.io/component-base/version.${name}=${value}`)
    .join(' ');
}

/** Builds the Kubernetes programs that a Go module names, and gives their folder. */
export function buildKubernetes(module: string): Promise<string> {
  return goPrograms(module, versionStamps(module), QUICK_TO_COMPILE);
}

/** The folder of kube-apiserver, kube-controller-manager, kube-scheduler, kubelet, kube-proxy and kubectl. */
export function kubernetesPrograms(): Promise<string> {
  return buildKubernetes('test/tools/kubernetes');
}

export async function helmProgram(): Promise<string> {
  return `${await goPrograms('test/tools/helm', '', QUICK_TO_COMPILE)}/helm`;
}
