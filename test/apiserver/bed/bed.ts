/** A real API server with our CRDs and the chart's RBAC, stand-ins for nodes, and operators to run against them. */
import { randomInt } from 'node:crypto';
import fs from 'node:fs';
import { KubeConfig } from '@kubernetes/client-node';
import type { Condition } from '../../../crds/statuses.js';
import { KubeClient } from '../../../operator/kube/client.js';
import { inParallel } from '../../../operator/kube/in-parallel.js';
import * as kinds from '../../../operator/kube/kinds.js';
import { decode, encode } from '../../../operator/kube/secret-store.js';
import { ControlPlane, type ControlPlaneOptions } from '../../cluster/control-plane.js';
import { waitFor } from '../../lab/wait.js';
import { CHECKOUT, run } from '../../tools/command.js';
import { helmProgram } from '../../tools/kubernetes.js';
import { ADMIN_TOKEN, OperatorProcess } from './operator-process.js';
import { StandInNodes } from './stand-in-nodes.js';

export const OPERATOR_USER = 'system:serviceaccount:masque-system:masque-operator';
export const PATIENCE_MS = 90_000;

const NAMESPACE = { apiVersion: 'v1', kind: 'Namespace', plural: 'namespaces' };
const SERVICE_ACCOUNT = { apiVersion: 'v1', kind: 'ServiceAccount', plural: 'serviceaccounts' };

export function until<T>(what: string, probe: () => T | Promise<T>) {
  return waitFor(what, probe, PATIENCE_MS);
}

export class Bed {
  readonly client: KubeClient;
  readonly operators: OperatorProcess[] = [];
  nodes!: StandInNodes;
  private token = '';
  /** Test files run side by side, and their pods listen on the same ports. */
  private readonly network = [randomInt(1, 255), 4 * randomInt(63)] as const;
  private nodeCount = 0;

  private constructor(readonly plane: ControlPlane) {
    const config = new KubeConfig();
    config.loadFromFile(plane.kubeconfig);
    this.client = new KubeClient(config);
  }

  /** With the controller manager there are no stand-ins: it makes the pods, and nothing runs them. */
  static async start(options: ControlPlaneOptions = {}): Promise<Bed> {
    const bed = new Bed(await ControlPlane.start(options));
    const { kubectl } = bed.plane;
    await kubectl.run('apply', '--server-side', '-f', `${CHECKOUT}/crds/manifests`);
    await bed.client.create(NAMESPACE, { metadata: { name: 'masque-system' } });
    await bed.grant([]);
    await kubectl.run('wait', '--for=condition=Established', 'crd', '--all', '--timeout=90s');
    if (!options.controllerManager) bed.nodes = new StandInNodes(bed.client);
    fs.writeFileSync(`${bed.plane.folder}/admin-token`, `${ADMIN_TOKEN}\n`);
    return bed;
  }

  /** Installs the chart's RBAC, so that every test also shows that it is enough. */
  async grant(helmValues: string[]): Promise<void> {
    const chart = `${CHECKOUT}/charts/masque-operator`;
    const flags = [
      '--namespace=masque-system',
      '--show-only=templates/rbac.yaml',
      ...helmValues.map((value) => `--set=${value}`),
    ];
    await this.plane.kubectl.apply(
      await run([await helmProgram(), 'template', 'masque-operator', chart, ...flags]),
    );
    this.token = (
      await this.plane.kubectl.run('create', 'token', 'masque-operator', '--namespace=masque-system')
    ).trim();
  }

  startOperator(flags: string[] = [], server?: string): OperatorProcess {
    const kubeconfig = this.plane.writeKubeconfig(`operator-${this.operators.length}`, {
      token: this.token,
      server,
    });
    const operator = new OperatorProcess([
      ...[
        '--kubeconfig',
        kubeconfig,
        '--lease-namespace=masque-system',
        '--proxy-image=localhost/masque-operator:dev',
      ],
      ...['--admin-bind=127.0.0.1', '--admin-port=0', `--admin-token-file=${this.plane.folder}/admin-token`],
      ...['--block-cool-down=1s', ...flags],
    ]);
    this.operators.push(operator);
    return operator;
  }

  /** A namespace with nodes of its own, so that tests do not meet. */
  async site(name: string, nodes = 1): Promise<Site> {
    await this.client.create(NAMESPACE, { metadata: { name } });
    if (this.nodes)
      await this.client.create(SERVICE_ACCOUNT, { metadata: { namespace: name, name: 'default' } });
    await inParallel(Array(nodes).keys(), 8, (i) => this.addNode(`${name}-${i + 1}`, name));
    return new Site(this, name);
  }

  async addNode(name: string, site: string, address = this.nextAddress()): Promise<void> {
    const node = {
      metadata: { name, labels: { site, 'kubernetes.io/os': 'linux' } },
      status: {
        addresses: [{ type: 'InternalIP', address }],
        // Most of a real Node's size, which the operator must not keep.
        images: Array.from({ length: 50 }, (_, i) => ({
          names: [`registry.example.com/team/image-${i}@sha256:${'0'.repeat(64)}`],
        })),
      },
    };
    await this.client.create(kinds.NODE, node);
  }

  pool(name: string, spec: object): Promise<unknown> {
    const pool = { metadata: { name }, spec };
    return this.client.apply(kinds.ADDRESS_POOL, pool);
  }

  async poolStatus(name: string): Promise<any> {
    return (await this.client.send<any>(kinds.ADDRESS_POOL, { name })).status;
  }

  async blocks(pool: string): Promise<any[]> {
    return (await this.client.list<any>(kinds.ADDRESS_BLOCK)).items.filter(({ spec }) => spec.pool === pool);
  }

  /** Waits until a condition of the object's current generation has that reason. */
  async reaches(
    kind: kinds.Kind,
    reference: kinds.Reference,
    type: string,
    reason: string,
  ): Promise<Condition> {
    return until(`${kinds.keyOf(reference)} to be ${type}/${reason}`, async () => {
      const { metadata, status } = await this.client.send<any>(kind, reference);
      const condition = status?.conditions.find((each: Condition) => each.type === type);
      if (condition?.reason === reason && condition.observedGeneration === metadata.generation)
        return condition;
      throw new Error(
        `${JSON.stringify(status?.conditions)}; stand-ins: ${this.nodes?.lastError}; log: ${JSON.stringify(this.operators.at(-1)?.log.slice(-5))}`,
      );
    });
  }

  remove(kind: kinds.Kind, reference: kinds.Reference, body?: object): Promise<unknown> {
    return this.client.send(kind, reference, { method: 'DELETE', body });
  }

  async stop(): Promise<void> {
    await Promise.all(this.operators.map((operator) => operator.stop('SIGKILL')));
    this.nodes?.stop();
    this.client.close();
    await this.plane.stop();
  }

  private nextAddress(): string {
    const [second, third] = this.network;
    const index = this.nodeCount++;
    return `127.${second}.${third + Math.floor(index / 250)}.${(index % 250) + 1}`;
  }
}

/** Unless told otherwise, everything here is about the site's MasqueProxy `edge`. */
export class Site {
  constructor(
    private readonly bed: Bed,
    readonly namespace: string,
  ) {}

  get pods() {
    return this.bed.nodes.podsIn(this.namespace);
  }

  proxy(spec: object = {}, name = 'edge'): Promise<unknown> {
    const { namespace } = this;
    const proxy = { metadata: { namespace, name }, spec: { nodeSelector: { site: namespace }, ...spec } };
    return this.bed.client.apply(kinds.MASQUE_PROXY, proxy);
  }

  /** Applies the spec, and waits until it is served. */
  async serve(spec: object = {}): Promise<void> {
    await this.proxy(spec);
    await this.reaches('Ready', 'Serving');
  }

  reaches(type: string, reason: string, name = 'edge'): Promise<Condition> {
    return this.bed.reaches(kinds.MASQUE_PROXY, { namespace: this.namespace, name }, type, reason);
  }

  get(kind: kinds.Kind, name = 'edge-masque'): Promise<any> {
    return this.bed.client.get(kind, { namespace: this.namespace, name });
  }

  async list(kind: kinds.Kind): Promise<any[]> {
    return (await this.bed.client.list(kind, this.namespace)).items;
  }

  remove(kind: kinds.Kind, name: string, body?: object): Promise<unknown> {
    return this.bed.remove(kind, { namespace: this.namespace, name }, body);
  }

  async status(): Promise<any> {
    return (await this.get(kinds.MASQUE_PROXY, 'edge')).status;
  }

  setSecret(name: string, data: Record<string, string>): Promise<unknown> {
    const secret = { metadata: { namespace: this.namespace, name }, data: encode(data) };
    return this.bed.client.apply(kinds.SECRET, secret);
  }

  async secret(name: string): Promise<Record<string, string>> {
    return decode((await this.get(kinds.SECRET, name)).data);
  }
}
