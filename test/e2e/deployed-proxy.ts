import { API_VERSION } from '../../crds/fields.js';
import { PROXY_LABEL } from '../../dataplane/contract/pod-contract.js';
import { TARGET } from '../cluster/addresses.js';
import type { Cluster } from '../cluster/cluster.js';
import type { ClusterNode } from '../cluster/node.js';
import { AdminClient, waitFor, type ProxyEndpoint, type ProxyManifests } from '../lab/index.js';
import type { Stage } from './shared-cluster.js';

/** For anything that waits on a controller, a kubelet or a starting pod. */
export const SETTLE_MS = 180_000;
const PORT = 4443;
const ADMIN_PORT = 9464;

export interface Deployment extends Pick<ProxyManifests, 'spec' | 'pools' | 'secrets'> {
  /** Each suite has its own. */
  namespace: string;
  /** Left out, that of the namespace. */
  name?: string;
  podSecurity?: 'privileged' | 'baseline';
}

export const isReady = (object: any): boolean =>
  !object.metadata.deletionTimestamp &&
  object.status?.conditions?.some(({ type, status }: any) => type === 'Ready' && status === 'True');

/** A MasqueProxy on the cluster, with its pools and Secrets. */
export class DeployedProxy {
  readonly name: string;
  readonly namespace: string;
  /** How kubectl names it. */
  readonly ref: string[];
  private readonly cluster: Cluster;
  private credentials!: { caFile: string; token?: string; adminToken: string };

  constructor(
    private readonly stage: Stage,
    private readonly deployment: Deployment,
  ) {
    this.cluster = stage.cluster;
    this.namespace = deployment.namespace;
    this.name = deployment.name ?? this.namespace;
    this.ref = ['masqueproxy', this.name, '-n', this.namespace];
  }

  async apply(): Promise<void> {
    const { namespace, spec, pools = {}, secrets = {}, podSecurity = 'privileged' } = this.deployment;
    const labels = { 'pod-security.kubernetes.io/enforce': podSecurity };
    const defaults = {
      port: PORT,
      workers: 1,
      drainTimeout: '1s',
      targets: [{ action: 'Allow', cidrs: Object.values(TARGET) }],
      addressPools: Object.keys(pools),
    };
    const ours = (kind: string, metadata: object, spec: object) => ({
      apiVersion: API_VERSION,
      kind,
      metadata,
      spec,
    });
    await this.cluster.kubectl.apply(
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name: namespace, labels } },
      ...Object.entries(secrets).map(([name, data]) => this.secretManifest(name, data)),
      ...Object.entries(pools).map(([name, pool]) => ours('AddressPool', { name }, pool)),
      ours('MasqueProxy', { name: this.name, namespace }, { ...defaults, ...spec }),
    );
  }

  get(): Promise<any> {
    return this.cluster.kubectl.get(...this.ref);
  }

  /** Waits until a condition of the current spec has this reason, and gives it. */
  condition(type: string, reason: string): Promise<any> {
    return waitFor(
      `${this.name} to report ${type}: ${reason}`,
      async () => {
        const { metadata, status } = await this.get();
        const found = status.conditions.find((condition: any) => condition.type === type);
        if (found.reason === reason && found.observedGeneration === metadata.generation) return found;
        throw new Error(JSON.stringify(found));
      },
      SETTLE_MS,
    );
  }

  /** Waits for Ready, and then reads the credentials as a client's administrator would. */
  async ready(): Promise<void> {
    await this.condition('Ready', 'Serving');
    const { secrets } = (await this.get()).status;
    const [tls, tokens, admin] = await Promise.all(
      [secrets.tls, secrets.tokens, secrets.admin].map((name) => this.secret(name)),
    );
    const caFile = this.cluster.lab.file('ca.crt', tls!['ca.crt']!);
    this.credentials = { caFile, token: Object.values(tokens!)[0], adminToken: admin!.token! };
  }

  endpoint(node: ClusterNode, address = node.ipv4): ProxyEndpoint {
    return { address, port: PORT, caFile: this.credentials.caFile, token: this.credentials.token };
  }

  admin(node: ClusterNode): AdminClient {
    const endpoint = { address: node.ipv4, port: ADMIN_PORT };
    return new AdminClient(this.stage.client, endpoint, this.credentials.adminToken);
  }

  /** In the order of their nodes. */
  async pods(): Promise<any[]> {
    const pods = await this.cluster.kubectl.list(
      'pods',
      '-n',
      this.namespace,
      '-l',
      `${PROXY_LABEL}=${this.name}`,
    );
    return pods.sort((a, b) => String(a.spec.nodeName).localeCompare(b.spec.nodeName));
  }

  /** Changes when any pod is replaced or restarted. */
  async incarnations(): Promise<string[]> {
    return (await this.pods()).map((pod) => pod.status.containerStatuses[0].containerID);
  }

  async secret(name: string): Promise<Record<string, string>> {
    const { data } = await this.cluster.kubectl.get('secret', name, '-n', this.namespace);
    return Object.fromEntries(Object.keys(data).map((key) => [key, atob(data[key])]));
  }

  async writeSecret(name: string, data: Record<string, string>): Promise<void> {
    await this.cluster.kubectl.apply(this.secretManifest(name, data));
  }

  /** Runs `kubectl masque` on the client's host, in the proxy's namespace. */
  plugin(...args: string[]): Promise<string> {
    return this.stage.client.run('kubectl', ['masque', ...args, '-n', this.namespace], {
      env: this.cluster.env,
    });
  }

  /** Resolves when its pods, and so its ports, are gone. */
  async remove(): Promise<void> {
    const { kubectl } = this.cluster;
    await kubectl.run('delete', ...this.ref, '--ignore-not-found');
    await waitFor(`the pods of ${this.name} to go`, async () => (await this.pods()).length === 0, SETTLE_MS);
    for (const pool of Object.keys(this.deployment.pools ?? {})) {
      await kubectl.run('delete', 'addresspool', pool, '--ignore-not-found');
    }
  }

  private secretManifest(name: string, data: Record<string, string>): object {
    const encoded = Object.fromEntries(Object.entries(data).map(([key, value]) => [key, btoa(value)]));
    return { apiVersion: 'v1', kind: 'Secret', metadata: { name, namespace: this.namespace }, data: encoded };
  }
}

/** Applies a proxy that may reach TARGET, and waits for Ready. It is removed when the suite ends. */
export async function deployProxy(stage: Stage, deployment: Deployment): Promise<DeployedProxy> {
  const proxy = new DeployedProxy(stage, deployment);
  stage.cluster.lab.defer(() => proxy.remove());
  await proxy.apply();
  await proxy.ready();
  return proxy;
}
