/** A Kubernetes node: a kubelet, kube-proxy and containerd in network, mount, UTS and PID namespaces of their own. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { Host } from '../lab/host.js';
import type { Lab } from '../lab/lab.js';
import { waitFor } from '../lab/wait.js';
import { addressOn, CONTROL, egressNumber, NODE_NUMBERS, plug, podCidr, routesToPods } from './addresses.js';
import { SERVICE_CIDRS } from './control-plane.js';
import { PAUSE_IMAGE } from './image.js';

/**
 * The node's first process. It runs the commands that we write to it, and cleans up when its input
 * ends, which also happens when the harness is killed. A container's cgroup belongs to the machine,
 * and would outlive the namespaces.
 */
const INIT = `
  runc() { command runc --root /run/containerd/runc/k8s.io "$@"; }
  stop() {
    kill -KILL $(jobs -p); wait
    for container in $(runc list --quiet); do runc delete --force "$container"; done
  }
  trap stop EXIT
  echo ready
`;

/** The kubelet would write these for the whole machine. It is shown files that already agree with it. */
const KERNEL_SETTINGS = {
  'vm/overcommit_memory': 1,
  'vm/panic_on_oom': 0,
  'kernel/panic': 10,
  'kernel/panic_on_oops': 1,
  'kernel/keys/root_maxkeys': 1_000_000,
  'kernel/keys/root_maxbytes': 25_000_000,
};

const KUBELET_CONFIGURATION = {
  apiVersion: 'kubelet.config.k8s.io/v1beta1',
  kind: 'KubeletConfiguration',
  containerRuntimeEndpoint: 'unix:///run/containerd/containerd.sock',
  authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
  authorization: { mode: 'AlwaysAllow' },
  resolvConf: '',
  makeIPTablesUtilChains: false,
  // The machine's cgroups, swap and disk are not this kubelet's to manage.
  cgroupsPerQOS: false,
  enforceNodeAllocatable: [],
  failCgroupV1: false,
  failSwapOn: false,
  evictionHard: { 'memory.available': '1Mi' },
  imageGCHighThresholdPercent: 100,
};

const KUBE_PROXY_CONFIGURATION = {
  apiVersion: 'kubeproxy.config.k8s.io/v1alpha1',
  kind: 'KubeProxyConfiguration',
  mode: 'nftables',
  // Zero leaves each of these alone. The size of the table belongs to the whole machine.
  conntrack: { maxPerCore: 0, tcpEstablishedTimeout: '0s', tcpCloseWaitTimeout: '0s' },
  oomScoreAdj: 0,
};

const containerdConfiguration = (folder: string) => `
version = 2
root = "${folder}/containerd"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${PAUSE_IMAGE}"
disable_cgroup = true
disable_apparmor = true
restrict_oom_score_adj = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "${folder}/cni" }
`;

export class ClusterNode extends Host {
  readonly ipv4: string;
  readonly ipv6: string;

  /** `pid` is of the `unshare` that holds the namespaces. */
  constructor(
    lab: Lab,
    readonly number: number,
    readonly pid: number,
  ) {
    super(lab, `node-${number}`);
    ({ ipv4: this.ipv4, ipv6: this.ipv6 } = addressOn('access', number));
  }

  override prefix(): string[] {
    const processes = `--pid=/proc/${this.pid}/ns/pid_for_children`;
    return ['nsenter', `--target=${this.pid}`, '--net', '--mount', '--uts', processes];
  }

  ctr(...args: string[]): Promise<string> {
    return this.run('ctr', ['--namespace=k8s.io', ...args], { timeout: 300_000 });
  }

  /** Signals a pod's container from below, as the kernel would: Kubernetes only learns of it afterwards. */
  async signal(pod: any, signal: NodeJS.Signals): Promise<void> {
    const container = pod.status.containerStatuses[0].containerID.replace('containerd://', '');
    await this.ctr('tasks', 'kill', '--signal', signal, container);
  }

  /** Silences the node, and its pods, to all but the client and the target, until the returned function is called. */
  async cutOff(): Promise<() => Promise<unknown>> {
    const others = NODE_NUMBERS.filter((n) => n !== this.number);
    const rest = [CONTROL.ipv4, ...others.flatMap((n) => [addressOn('access', n).ipv4, podCidr(n)])].join();
    await this.run('nft', [
      `table ip partition {
        chain arriving { type filter hook prerouting priority -400; ip saddr { ${rest} } drop; }
        chain leaving { type filter hook postrouting priority 400; ip daddr { ${rest} } drop; }
      }`,
    ]);
    return () => this.run('nft', ['delete table ip partition']);
  }

  /** The lines of every nftables table but kube-proxy's, which change with each Service's endpoints. */
  async firewall(): Promise<string[]> {
    const ruleset = await this.run('nft', ['--stateless', 'list', 'ruleset']);
    return ruleset.replace(/^table \S+ kube-proxy \{$[^]*?^\}\n/gm, '').split('\n');
  }

  /** What a proxy could leave behind: devices, routes, routing rules and the firewall. Pods' own are left out. */
  async networkState(): Promise<string[]> {
    const state = await this.sh(`
      ip -brief link
      for family in -4 -6; do ip $family route show table all; ip $family rule; done`);
    return [...state.split('\n'), ...(await this.firewall())].filter((line) => !line.includes('veth')).sort();
  }
}

export interface NodeOptions {
  control: Host;
  /** Files of docker-archives to import. */
  images: string[];
  /** The folder of the kubelet and kube-proxy. */
  programs: string;
  kubeconfig: string;
  /** For its files and logs. */
  folder: string;
}

export async function startNode(lab: Lab, number: number, options: NodeOptions): Promise<ClusterNode> {
  const { folder } = options;
  writeConfiguration(options, number);
  const namespaces = ['--net', '--mount', '--uts', '--pid', '--fork', '--mount-proc'];
  const init = spawn('unshare', [...namespaces, 'bash'], {
    cwd: folder,
    detached: true,
    stdio: ['pipe', 'pipe', 'ignore'],
  });
  const exited = once(init, 'exit');
  lab.defer(() => (init.stdin.end(), exited));
  init.stdin.on('error', () => {}).write(INIT);
  const started = await Promise.race([once(init.stdout, 'data'), exited.then(() => false)]);
  if (!started) throw new Error(`cannot make the namespaces of node-${number}`);

  const node = new ClusterNode(lab, number, init.pid!);
  await isolate(node);
  await connect(node, options.control);
  init.stdin.write('containerd --config containerd.toml >containerd.log 2>&1 &\n');
  await waitFor(`containerd on ${node.name}`, () => node.ctr('version'), 120_000);
  for (const image of options.images) await node.ctr('images', 'import', image);
  const flags = `--config kubelet.json --kubeconfig '${options.kubeconfig}' --node-ip ${node.ipv4},${node.ipv6}`;
  init.stdin.write(`'${options.programs}/kubelet' ${flags} >kubelet.log 2>&1 &\n`);
  init.stdin.write(`'${options.programs}/kube-proxy' --config kube-proxy.json >kube-proxy.log 2>&1 &\n`);
  return node;
}

function writeConfiguration({ folder, kubeconfig }: NodeOptions, number: number): void {
  const ipam = { type: 'host-local', subnet: podCidr(number), routes: [{ dst: '0.0.0.0/0' }] };
  const network = { cniVersion: '0.4.0', name: 'pods', plugins: [{ type: 'ptp', ipam }] };
  fs.mkdirSync(`${folder}/cni`, { recursive: true });
  fs.writeFileSync(`${folder}/cni/pods.conflist`, JSON.stringify(network));
  fs.writeFileSync(`${folder}/containerd.toml`, containerdConfiguration(folder));
  fs.writeFileSync(`${folder}/kubelet.json`, JSON.stringify(KUBELET_CONFIGURATION));
  const kubeProxy = { ...KUBE_PROXY_CONFIGURATION, clientConnection: { kubeconfig } };
  fs.writeFileSync(`${folder}/kube-proxy.json`, JSON.stringify(kubeProxy));
}

async function isolate(node: ClusterNode): Promise<void> {
  const masks = Object.entries(KERNEL_SETTINGS).map(
    ([key, value], i) => `echo ${value} >/run/setting-${i}; mount --bind /run/setting-${i} /proc/sys/${key}`,
  );
  await node.sh(`
    hostname ${node.name}
    for folder in /run /var/lib /var/log; do mount -t tmpfs tmpfs $folder; done
    mount --make-rshared /
    ${masks.join('\n')}`);
}

async function connect(node: ClusterNode, control: Host): Promise<void> {
  await node.sh(`
    ip link set lo up
    echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
    echo 1 >/proc/sys/net/ipv4/ip_forward
    echo 1 >/proc/sys/net/ipv6/conf/all/forwarding`);
  await plug(control, node, 'access', node.number);
  await plug(control, node, 'egress', egressNumber(node.number));
  // With no default route, a packet for a Service would be refused before kube-proxy's rules saw it.
  await node.sh(`
    ${routesToPods(NODE_NUMBERS.filter((other) => other !== node.number))}
    ip route add ${SERVICE_CIDRS.split(',')[0]} via ${CONTROL.ipv4}`);
}
