/**
 * Plays the DaemonSet controller and the kubelets, so that the operator can be tested against a real API
 * server without a container runtime. Each node is an address in 127.0.0.0/8.
 */
import { ASSIGNMENT_ANNOTATION, PROXY_LABEL } from '../../../dataplane/contract/pod-contract.js';
import { Cache } from '../../../operator/kube/cache.js';
import type { KubeClient } from '../../../operator/kube/client.js';
import { inParallel } from '../../../operator/kube/in-parallel.js';
import { DAEMON_SET, keyOf, NODE, POD, SECRET, type Kind } from '../../../operator/kube/kinds.js';
import { WorkQueue } from '../../../operator/kube/work-queue.js';
import { StandInPod } from './stand-in-pod.js';

export class StandInNodes {
  /** By the uid of the pod's object. */
  readonly running = new Map<string, StandInPod>();
  /** Namespaces whose pods a test handles by itself. */
  readonly paused = new Set<string>();
  lastError?: unknown;
  private readonly caches: Record<'daemonSets' | 'nodes' | 'pods', Cache<any>>;
  private readonly queue = new WorkQueue({
    concurrency: 4,
    longestRetryMs: 1000,
    work: (key) => this.sync(key),
    onDone: (_key, _seconds, error) => (this.lastError = error ?? this.lastError),
  });
  private readonly syncedVersions = new Map<string, string>();
  private created = 0;

  constructor(private readonly client: KubeClient) {
    const cache = (kind: Kind) =>
      new Cache<any>(client, {
        kind,
        namespaces: [],
        timeoutMs: 30_000,
        trim: (object) => object,
        onRestart() {},
      });
    this.caches = { daemonSets: cache(DAEMON_SET), nodes: cache(NODE), pods: cache(POD) };
    const enqueue = ({ metadata: { namespace, labels } }: any) =>
      this.queue.add(keyOf({ namespace, name: `${labels?.[PROXY_LABEL]}-masque` }), 20);
    for (const each of [this.caches.daemonSets, this.caches.pods]) {
      each.onChange((current, previous) => enqueue(current ?? previous));
    }
    this.caches.nodes.onChange(() => this.caches.daemonSets.list().forEach(enqueue));
    this.queue.start();
    for (const each of Object.values(this.caches)) each.start();
  }

  podsIn(namespace: string): StandInPod[] {
    const pods = [...this.running.values()].filter((pod) => pod.namespace === namespace);
    return pods.sort((a, b) => a.node.localeCompare(b.node));
  }

  stop(): void {
    this.queue.stop();
    for (const cache of Object.values(this.caches)) cache.stop();
    for (const pod of this.running.values()) pod.close();
  }

  private async sync(key: string): Promise<void> {
    const [namespace, name] = key.split('/') as [string, string];
    if (this.paused.has(namespace)) return;
    const daemonSet = this.caches.daemonSets.get({ namespace, name });
    const selector = Object.entries(daemonSet?.spec.template.spec.nodeSelector ?? {});
    const nodes = this.caches.nodes
      .list()
      .filter(
        ({ metadata }) => daemonSet && selector.every(([label, value]) => metadata.labels[label] === value),
      );
    const pods = this.caches.pods
      .list()
      .filter(
        ({ metadata }) => metadata.namespace === namespace && metadata.ownerReferences?.[0].name === name,
      );
    const template = JSON.stringify(daemonSet?.spec.template);
    const isWanted = ({ metadata, spec }: any) =>
      !metadata.deletionTimestamp &&
      metadata.annotations.template === template &&
      nodes.some((node) => node.metadata.name === spec.nodeName);

    await inParallel(pods, 4, (pod) => (isWanted(pod) ? this.run(pod) : this.end(pod)));
    // A taint keeps a new pod away and is left out of the counts, but the pod that is there stays.
    const open = nodes.filter(({ spec }) =>
      (spec.taints ?? []).every(({ key }: any) => key.startsWith('node.kubernetes.io/')),
    );
    const empty = open.filter(({ metadata }) => !pods.some(({ spec }) => spec.nodeName === metadata.name));
    await inParallel(empty, 4, (node) => this.create(daemonSet, node.metadata.name, template));
    if (!daemonSet) return;
    const { generation } = daemonSet.metadata;
    const current = pods.filter(
      (pod) => isWanted(pod) && open.some((node) => node.metadata.name === pod.spec.nodeName),
    ).length;
    const status = {
      observedGeneration: generation,
      desiredNumberScheduled: open.length,
      updatedNumberScheduled: current,
    };
    if (Object.entries(status).every(([field, value]) => (daemonSet.status[field] ?? 0) === value)) return;
    await this.caches.daemonSets.sawWrite(
      await this.client.merge(DAEMON_SET, { namespace, name }, { status }, 'status'),
    );
  }

  private async create(daemonSet: any, nodeName: string, template: string): Promise<void> {
    const { namespace, name, uid } = daemonSet.metadata;
    const { metadata, spec } = daemonSet.spec.template;
    const pod = {
      metadata: {
        namespace,
        name: `${name}-${this.created++}`,
        labels: metadata.labels,
        annotations: { ...metadata.annotations, template },
        ownerReferences: [{ apiVersion: 'apps/v1', kind: 'DaemonSet', name, uid, controller: true }],
      },
      spec: { ...spec, nodeName },
    };
    await this.caches.pods.sawWrite(await this.client.create(POD, pod));
  }

  /** As a kubelet does for a quick change, it reads the pod's Secret only when the pod's object changes. */
  private async run({ metadata, spec, status }: any): Promise<void> {
    const { namespace, name, uid, resourceVersion } = metadata;
    if (this.syncedVersions.get(uid) === resourceVersion) return;
    const { address } = this.caches.nodes.get({ name: spec.nodeName }).status.addresses[0];
    const pod = this.running.get(uid) ?? new StandInPod(namespace, name, spec.nodeName, address);
    const secret = await this.client.send<any>(SECRET, {
      namespace,
      name: spec.volumes[0].secret.secretName,
    });
    pod.load(Buffer.from(secret.data['manifests.yaml'], 'base64'));
    pod.assign(metadata.annotations[ASSIGNMENT_ANNOTATION]);
    if (!this.running.has(uid)) await pod.listen();
    this.running.set(uid, pod);
    if (status.phase !== 'Running') {
      await this.setStatus(
        metadata,
        'Running',
        { running: {} },
        { podIP: address, podIPs: [{ ip: address }] },
      );
    }
    this.syncedVersions.set(uid, resourceVersion);
  }

  private async end(pod: any): Promise<void> {
    this.running.get(pod.metadata.uid)?.close();
    this.running.delete(pod.metadata.uid);
    await this.setStatus(pod.metadata, 'Succeeded', { running: null, terminated: { exitCode: 0 } });
    await this.client.get(POD, pod.metadata, { method: 'DELETE', body: { gracePeriodSeconds: 0 } });
    await this.caches.pods.refresh();
  }

  private async setStatus(metadata: any, phase: string, state: object, more = {}): Promise<void> {
    const ready = phase === 'Running';
    const status = {
      phase,
      conditions: [{ type: 'Ready', status: ready ? 'True' : 'False' }],
      containerStatuses: [{ name: 'proxy', image: '', imageID: '', ready, restartCount: 0, state }],
      ...more,
    };
    await this.caches.pods.sawWrite(await this.client.merge(POD, metadata, { status }, 'status'));
  }
}
