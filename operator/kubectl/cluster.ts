/** The cluster as the plugin's user sees it: their kubeconfig, their namespace, their RBAC. */
import { KubeConfig, type V1Pod } from '@kubernetes/client-node';
import { readToken } from '../../crds/key-material.js';
import { masqueProxySpec } from '../../crds/masque-proxy.js';
import type { AddressPool, MasqueProxy } from '../../crds/objects.js';
import { PROXY_LABEL } from '../../crds/pod-contract.js';
import { didYouMean } from '../../crds/schema-errors.js';
import { ApiError, hasCode, KubeClient } from '../kube/client.js';
import { ADDRESS_POOL, MASQUE_PROXY, POD, SECRET } from '../kube/kinds.js';
import { PluginError, warn } from './output.js';
import { PodAdmin, type AdminAccess, type ProxyPod } from './pod-admin.js';

/** Each is a WebSocket through the API server, which a fleet of hundreds should not get all at once. */
const PODS_AT_ONCE = 16;
/** The context that the library makes up, for localhost:8080, when it finds no kubeconfig. */
const MADE_UP_CONTEXT = 'loaded-context';

export interface ClusterFlags {
  readonly namespace?: string;
  readonly allNamespaces?: boolean;
  readonly context?: string;
  readonly kubeconfig?: string;
}

export interface PodAnswer<Answer> {
  readonly proxy: MasqueProxy;
  readonly pod: ProxyPod;
  /** Undefined if the pod could not be asked. A warning has said why. */
  answer?: Answer;
}

/** A failed WebSocket rejects with an event, which has a message and is no Error. */
const messageOf = (error: unknown): string => String(Reflect.get(Object(error), 'message') ?? error);

function loadKubeConfig({ kubeconfig, context }: ClusterFlags): KubeConfig {
  const config = new KubeConfig();
  try {
    if (kubeconfig) config.loadFromFile(kubeconfig);
    else config.loadFromDefault();
  } catch (error) {
    // A YAML error goes on to quote the file, credentials and all.
    throw new PluginError(`cannot read the kubeconfig: ${messageOf(error).split('\n')[0]}`);
  }
  if (context) {
    const names = config.getContexts().map(({ name }) => name);
    if (!names.includes(context)) {
      const hint = didYouMean(context, names) || '; `kubectl config get-contexts` lists them';
      throw new PluginError(`there is no context ${JSON.stringify(context)}${hint}`);
    }
    config.setCurrentContext(context);
  }
  if (config.getCurrentCluster() && config.getCurrentContext() !== MADE_UP_CONTEXT) return config;
  throw new PluginError('no cluster is chosen; give --kubeconfig or --context, or set KUBECONFIG');
}

function runningPod({ metadata, spec, status }: V1Pod, proxy: MasqueProxy): ProxyPod[] {
  if (status?.phase !== 'Running' || !metadata?.name) return [];
  // During a rollout, a pod may listen on another port than the spec's.
  const declared = spec?.containers.flatMap(({ ports = [] }) => ports).find(({ name }) => name === 'admin');
  const adminPort = declared?.containerPort ?? masqueProxySpec.shape.admin.parse(proxy.spec.admin).port;
  return [
    { namespace: proxy.metadata.namespace, name: metadata.name, node: spec?.nodeName ?? '', adminPort },
  ];
}

export class Cluster {
  /** Undefined for all of them. */
  private readonly namespace?: string;
  private readonly config: KubeConfig;
  private readonly client: KubeClient;

  constructor(flags: ClusterFlags) {
    this.config = loadKubeConfig(flags);
    this.client = new KubeClient(this.config);
    const ofContext = this.config.getContextObject(this.config.getCurrentContext())?.namespace;
    this.namespace = flags.allNamespaces ? undefined : flags.namespace || ofContext || 'default';
  }

  /** For messages. */
  get scope(): string {
    return this.namespace ? `the namespace ${this.namespace}` : 'any namespace';
  }

  async proxies(name?: string): Promise<MasqueProxy[]> {
    const { namespace } = this;
    // One proxy by its name needs only `get`.
    const named =
      name && namespace && (await this.call(this.client.get<MasqueProxy>(MASQUE_PROXY, { namespace, name })));
    if (named) return [named];
    const { items } = await this.call(this.client.list<MasqueProxy>(MASQUE_PROXY, namespace));
    const chosen = items.filter(({ metadata }) => name === undefined || metadata.name === name);
    if (name === undefined || chosen.length > 0) return chosen;
    const hint =
      didYouMean(
        name,
        items.map(({ metadata }) => metadata.name),
      ) || '; `kubectl masque status -A` lists all';
    throw new PluginError(`there is no MasqueProxy ${JSON.stringify(name)} in ${this.scope}${hint}`);
  }

  async pools(): Promise<AddressPool[]> {
    return (await this.call(this.client.list<AddressPool>(ADDRESS_POOL))).items;
  }

  async secret(namespace: string, name: string): Promise<Record<string, string>> {
    const secret = await this.call(
      this.client.get<{ data?: Record<string, string> }>(SECRET, { namespace, name }),
    );
    if (!secret) throw new PluginError(`the Secret ${namespace}/${name} does not exist; create it`);
    const entries = Object.entries(secret.data ?? {});
    return Object.fromEntries(entries.map(([key, value]) => [key, Buffer.from(value, 'base64').toString()]));
  }

  /** Asks each running pod of the proxies. One that fails costs only its own answer. */
  async askPods<Answer>(
    proxies: MasqueProxy[],
    ask: (admin: PodAdmin) => Promise<Answer>,
  ): Promise<PodAnswer<Answer>[]> {
    const answers: PodAnswer<Answer>[] = [];
    const query = { labelSelector: PROXY_LABEL };
    const pods =
      proxies.length > 0 ? (await this.call(this.client.list<V1Pod>(POD, this.namespace, query))).items : [];
    for (const proxy of proxies) {
      const { namespace, name } = proxy.metadata;
      const own = pods.filter(
        ({ metadata }) => metadata?.namespace === namespace && metadata.labels?.[PROXY_LABEL] === name,
      );
      const running = own
        .flatMap((pod) => runningPod(pod, proxy))
        .sort((a, b) => a.node.localeCompare(b.node));
      answers.push(...running.map((pod) => ({ proxy, pod })));
    }

    const accesses = new Map<MasqueProxy, Promise<AdminAccess>>();
    const waiting = answers.values();
    const work = async (): Promise<void> => {
      for (const entry of waiting) {
        const { proxy, pod } = entry;
        try {
          if (!accesses.has(proxy)) accesses.set(proxy, this.adminAccess(proxy));
          entry.answer = await ask(new PodAdmin(this.config, pod, await accesses.get(proxy)!));
        } catch (error) {
          const cause = messageOf(error).replace(
            /^Unexpected server response: 403$/,
            'you need `get` and `create` on pods/portforward',
          );
          warn(`warning: cannot ask the pod ${pod.namespace}/${pod.name} on ${pod.node}: ${cause}`);
        }
      }
    };
    await Promise.all(Array.from({ length: PODS_AT_ONCE }, work));
    return answers;
  }

  private async adminAccess({ metadata, spec, status }: MasqueProxy): Promise<AdminAccess> {
    if (!status?.secrets) throw new PluginError('its MasqueProxy has no status yet');
    const token = readToken((await this.secret(metadata.namespace, status.secrets.admin)).token ?? '');
    if (!spec.admin?.tls) return { token };
    const secret = await this.secret(metadata.namespace, status.secrets.tls);
    const trusted = [secret['ca.crt'], secret['tls.crt']].flatMap((pem) => (pem ? [pem] : []));
    return { token, tls: { trusted, serverName: status.serverName } };
  }

  private async call<Result>(request: Promise<Result>): Promise<Result> {
    try {
      return await request;
    } catch (error) {
      if (hasCode(error, 404))
        throw new PluginError('this cluster has no MasqueProxy resource; install the chart first');
      if (hasCode(error, 401)) throw new PluginError('the API server refuses your credentials; log in again');
      if (error instanceof ApiError) throw new PluginError(error.message);
      const server = this.config.getCurrentCluster()?.server;
      throw new PluginError(`cannot reach the API server at ${server}: ${messageOf(error)}; check --context`);
    }
  }
}
