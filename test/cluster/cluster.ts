/** A real dual-stack cluster of two nodes that has no route out, and ends with the process that started it. */
import fs from 'node:fs';
import path from 'node:path';
import { Host, type NamespaceHost } from '../lab/host.js';
import type { Lab } from '../lab/lab.js';
import { waitFor } from '../lab/wait.js';
import { CHECKOUT } from '../tools/command.js';
import { debianPackages } from '../tools/debian.js';
import { helmProgram, kubernetesPrograms } from '../tools/kubernetes.js';
import {
  API_PORT,
  CLIENT_NUMBER,
  CONTROL,
  NODE_NUMBERS,
  plug,
  routesToPods,
  TARGET_NUMBER,
} from './addresses.js';
import { ControlPlane } from './control-plane.js';
import { buildImage, IMAGE, pauseImage } from './image.js';
import { Kubectl } from './kubectl.js';
import { ClusterNode, startNode } from './node.js';

export const CHART = `${CHECKOUT}/charts/masque-operator`;
export const RELEASE = 'masque-operator';
export const OPERATOR_NAMESPACE = 'masque-system';
export const CLUSTER_PACKAGES = [
  'etcd-server',
  'containerd',
  'runc',
  'containernetworking-plugins',
  'iproute2',
  'nftables',
];

/** All that another process needs to use a running cluster. */
export interface ClusterDescription {
  controlPid: number;
  nodePids: number[];
  kubeconfig: string;
  kubectl: string[];
  auditLog: string;
  /** Holds kubectl, helm and our three programs. */
  bin: string;
}

class ControlHost extends Host {
  constructor(
    lab: Lab,
    private readonly pid: number,
  ) {
    super(lab, 'control');
  }

  override prefix(): string[] {
    return ['nsenter', `--target=${this.pid}`, '--net'];
  }
}

/** A handle on a running cluster. What it starts belongs to `lab`; the cluster itself need not. */
export class Cluster {
  readonly control: Host;
  readonly nodes: ClusterNode[];
  readonly kubectl: Kubectl;
  /** The environment of an administrator, for a command in the control plane's or the client's host. */
  readonly env: Record<string, string>;

  constructor(
    readonly lab: Lab,
    readonly description: ClusterDescription,
  ) {
    const { controlPid, nodePids, kubeconfig, kubectl, auditLog, bin } = description;
    this.control = new ControlHost(lab, controlPid);
    this.nodes = nodePids.map((pid, i) => new ClusterNode(lab, NODE_NUMBERS[i]!, pid));
    this.kubectl = new Kubectl(kubectl, auditLog);
    const state = path.dirname(kubeconfig);
    this.env = { KUBECONFIG: kubeconfig, KUBECACHEDIR: `${state}/cache`, PATH: `${bin}:${process.env.PATH}` };
  }

  helm(...args: string[]): Promise<string> {
    return this.control.run('helm', args, { env: this.env, timeout: 330_000 });
  }

  /** Installs or upgrades the chart with the local image, and waits for the operator. */
  install(...flags: string[]): Promise<string> {
    return this.helm(
      ...['upgrade', '--install', RELEASE, CHART, '--namespace', OPERATOR_NAMESPACE, '--create-namespace'],
      ...['--set', `image.repository=${IMAGE.repository},image.tag=${IMAGE.tag}`, '--wait', ...flags],
    );
  }

  nodeOf(pod: any): ClusterNode {
    return this.nodes.find((node) => node.name === pod.spec.nodeName)!;
  }

  /** A host that reaches the nodes, the pods and the API server. There can be one at a time. */
  async addClient(): Promise<NamespaceHost> {
    const host = await this.lab.host('client');
    await plug(this.control, host, 'access', CLIENT_NUMBER);
    await host.sh(routesToPods(NODE_NUMBERS));
    return host;
  }

  /** A host at TARGET, which only the nodes reach. There can be one at a time. */
  async addTarget(): Promise<NamespaceHost> {
    const host = await this.lab.host('target');
    await plug(this.control, host, 'egress', TARGET_NUMBER);
    return host;
  }
}

/** Builds the image from dist/, and resolves when both nodes hold it and are ready. Closing `lab` ends it all. */
export async function startCluster(lab: Lab): Promise<Cluster> {
  await debianPackages(...CLUSTER_PACKAGES);
  const folder = lab.directory();
  const [programs, helm, pause] = await Promise.all([
    kubernetesPrograms(),
    helmProgram(),
    pauseImage(),
    buildImage(`${folder}/image.tar`),
  ]);
  const control = await lab.host('control');
  await control.sh(`
    for bridge in access egress; do ip link add $bridge up type bridge; done
    ip link set access address 02:00:00:00:01:64
    ip address add ${CONTROL.ipv4}/24 dev access
    ${routesToPods(NODE_NUMBERS)}`);
  const enter = new ControlHost(lab, control.pid).prefix();
  const network = { enter, address: CONTROL.ipv4, port: API_PORT };
  const plane = await ControlPlane.start({ controllerManager: true, scheduler: true, network });
  lab.defer(() => plane.stop());

  const { kubeconfig, kubectl, auditLog } = plane;
  const common = {
    control,
    kubeconfig,
    programs,
    images: [pause, `${folder}/image.tar`],
  };
  const nodes = await Promise.all(
    NODE_NUMBERS.map((n) => startNode(lab, n, { ...common, folder: `${folder}/node-${n}` })),
  );
  const ready = [
    'wait',
    '--for=condition=Ready',
    '--timeout=20s',
    ...nodes.map(({ name }) => `node/${name}`),
  ];
  await waitFor('the nodes to be ready', () => kubectl.run(...ready), 240_000);

  const bin = linkPrograms(`${folder}/bin`, { kubectl: `${programs}/kubectl`, helm });
  const nodePids = nodes.map((node) => node.pid);
  return new Cluster(lab, {
    controlPid: control.pid,
    nodePids,
    kubeconfig,
    kubectl: kubectl.command,
    auditLog,
    bin,
  });
}

function linkPrograms(bin: string, tools: Record<string, string>): string {
  const ours: Record<string, string> = JSON.parse(fs.readFileSync(`${CHECKOUT}/package.json`, 'utf8')).bin;
  fs.mkdirSync(bin);
  for (const [name, file] of Object.entries({ ...tools, ...ours })) {
    fs.symlinkSync(path.resolve(CHECKOUT, file), path.join(bin, name));
  }
  return bin;
}
