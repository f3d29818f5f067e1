/**
 * The little that the plugin must know of the kubeconfig. `kubectl config view` merges the files and hides
 * the credentials, but applies no flags, so those that choose an entry are applied here.
 */
import fs from 'node:fs';
import { isIPv6 } from 'node:net';
import { didYouMean } from '../../crds/schema-errors.js';
import { environmentHasProxy } from './http-proxy.js';
import { kubectlArguments, type KubectlFlags } from './kubectl-flags.js';
import { runKubectl } from './kubectl-process.js';
import { PluginError } from './output.js';

const SERVICE_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';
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
}

/** What kubectl falls back on when it runs in a pod. */
function podDefaults(): { server: string; namespace?: string } | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port, POD_NAMESPACE } = process.env;
  if (!host || !port || !fs.existsSync(`${SERVICE_ACCOUNT}/token`)) return undefined;
  const file = `${SERVICE_ACCOUNT}/namespace`;
  return {
    server: `https://${isIPv6(host) ? `[${host}]` : host}:${port}`,
    namespace: POD_NAMESPACE || (fs.existsSync(file) ? fs.readFileSync(file, 'utf8').trim() : undefined),
  };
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

export async function findDestination(flags: KubectlFlags): Promise<Destination> {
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

  const pod = podDefaults();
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
