import fs from 'node:fs';
import { CHECKOUT } from './command.js';
import { goPrograms } from './go.js';

/** The folder of kube-apiserver, kube-controller-manager, kube-scheduler, kubelet and kubectl. */
export function kubernetesPrograms(): Promise<string> {
  const manifest = fs.readFileSync(`${CHECKOUT}/test/tools/kubernetes/go.mod`, 'utf8');
  const [, gitVersion, gitMajor, gitMinor] = /k8s\.io\/kubernetes (v(\d+)\.(\d+)\.\d+)/.exec(manifest)!;
  // Unstamped, they call themselves v0.0.0, which charts and version-skew checks refuse.
  const stamps = Object.entries({ gitVersion, gitMajor, gitMinor }).map(
    ([name, value]) => `-X k8s.io/component-base/version.${name}=${value}`,
  );
  return goPrograms('test/tools/kubernetes', stamps.join(' '));
}

export async function helmProgram(): Promise<string> {
  return `${await goPrograms('test/tools/helm')}/helm`;
}
