/**
 * The little that the plugin must know of the kubeconfig. `kubectl config view` merges the files and hides
 * the credentials, but applies no flags, so those that choose an entry are applied here.
 */
import fs from 'node:fs';
import { didYouMean } from '../../crds/schema-errors.js';
import { environmentHasProxy } from './http-proxy.js';
import { kubectlArguments, type KubectlFlags } from './kubectl-flags.js';
import { KubectlMissing, runKubectl } from './kubectl-process.js';
import { PluginError } from './output.js';
import { podServiceAccount, type ServiceAccount } from './service-account.js';

/** Far above what a healthy API server needs. */
const DEFAULT_TIMEOUT_MS = 15_000;

interface MergedConfig {
  'current-context'?: string;
  contexts?: { name: string; context: { cluster?: string; user?: string; namespace?: string } }[];
  clusters?: { name: string; cluster: { server?: string; 'proxy-url'?: string } }[];
  users?: { name: string; user: { exec?: object } }[];
}

export interface Destination {
  /** To follow each kubectl command. */
  readonly kubectlArguments: string[];
  /** For messages. */
  readonly server: string;
  readonly namespace: string;
  readonly behindProxy: boolean;
  /** For one request; 0 waits for ever. */
  readonly timeoutMs: number;
  /** Set where there is no kubectl, and the plugin must use the pod's account itself. */
  readonly serviceAccount?: ServiceAccount;
}

async function mergedConfig({ kubeconfig }: KubectlFlags): Promise<MergedConfig> {
  // Unlike kubectl's other commands, this one takes a missing file for an empty one.
  if (kubeconfig && !fs.existsSync(kubeconfig))
    throw new PluginError(`the kubeconfig ${kubeconfig} does not exist`);
  const args = ['config', 'view', '--output=json', ...kubectlArguments({ kubeconfig })];
  return JSON.parse(await runKubectl(args));
}

function named<Entry extends { name: string }>(
  what: string,
  entries: Entry[] | undefined,
  name: string | undefined,
): Entry | undefined {
  const entry = entries?.find((each) => each.name === name);
  if (entry || !name) return entry;
  const names = entries?.map((each) => each.name) ?? [];
  const hint = didYouMean(name, names) || `; \`kubectl config get-${what}s\` lists them`;
  throw new PluginError(`there is no ${what} ${JSON.stringify(name)}${hint}`);
}

async function destinationOfKubectl(flags: KubectlFlags): Promise<Destination> {
  const { contexts, clusters, users, 'current-context': current } = await mergedConfig(flags);
  // A flag must name an entry that exists. What the files name is for kubectl to judge.
  const { context } =
    named('context', contexts, flags.context) ?? contexts?.find(({ name }) => name === current) ?? {};
  const { cluster } =
    named('cluster', clusters, flags.cluster) ??
    clusters?.find(({ name }) => name === context?.cluster) ??
    {};
  const { user } =
    named('user', users, flags.user) ?? users?.find(({ name }) => name === context?.user) ?? {};

  const pod = podServiceAccount();
  const written = flags.server || cluster?.server || process.env.KUBERNETES_MASTER || pod?.server;
  // kubectl would try localhost:8080, where no API server has listened since Kubernetes 1.20.
  if (!written)
    throw new PluginError('no cluster is chosen; give --kubeconfig or --context, or set KUBECONFIG');
  // `kubectl get` reads a bare host:port as plain HTTP, but `kubectl proxy` needs the scheme spelled out.
  const server = written.includes('://') ? written : `http://${written}`;
  return {
    kubectlArguments: kubectlArguments(server === written ? flags : { ...flags, server }),
    server: server.replace(/\/\/[^/]*@/, '//'),
    namespace: flags.namespace || context?.namespace || pod?.namespace || 'default',
    behindProxy:
      Boolean(flags.proxyUrl || cluster?.['proxy-url']) || environmentHasProxy(server, process.env),
    // A credential plugin may wait for a person to sign in.
    timeoutMs: flags.requestTimeout ?? (user?.exec ? 0 : DEFAULT_TIMEOUT_MS),
  };
}

/** Our image has no kubectl. In a pod where nothing else is configured, kubectl's choice is known without it. */
function destinationOfPod(flags: KubectlFlags): Destination | undefined {
  const { env } = process;
  const serviceAccount = podServiceAccount();
  const hasKubeconfig =
    env.KUBECONFIG || env.KUBERNETES_MASTER || fs.existsSync(`${env.HOME ?? '.'}/.kube/config`);
  if (!serviceAccount || hasKubeconfig || kubectlArguments(flags).length > 0) return undefined;
  if (environmentHasProxy(serviceAccount.server, env)) return undefined;
  return {
    kubectlArguments: [],
    server: serviceAccount.server,
    namespace: flags.namespace || serviceAccount.namespace || 'default',
    behindProxy: false,
    timeoutMs: flags.requestTimeout ?? DEFAULT_TIMEOUT_MS,
    serviceAccount,
  };
}

export async function findDestination(flags: KubectlFlags): Promise<Destination> {
  try {
    return await destinationOfKubectl(flags);
  } catch (error) {
    const destination = error instanceof KubectlMissing && destinationOfPod(flags);
    if (destination) return destination;
    throw error;
  }
}
