#!/usr/bin/env node
/**
 * `masque-operator`: runs the controllers, in a pod or against a kubeconfig. This file only reads the flags.
 *
 * operator.ts then serves the admin API, lists the cluster (world/), and stands for election. The leader
 * starts controllers.ts, which polls the pods (fleet/) and reconciles pools/ and proxies/. Every request to
 * the API server goes through kube/. kubectl/ is a separate program.
 */
import { randomBytes } from 'node:crypto';
import os from 'node:os';
import type { KubeConfig } from '@kubernetes/client-node';
import { Command, InvalidArgumentError, Option } from 'commander';
import { pino } from 'pino';
import { parseCidr } from '../crds/address.js';
import { duration, milliseconds, objectName } from '../crds/fields.js';
import { holdNursery, limitGarbage } from '../dataplane/base/heap.js';
import { VERSION } from '../dataplane/base/version.js';

function checked(valid: boolean, expected: string): void {
  if (!valid) throw new InvalidArgumentError(`Give ${expected}.`);
}

function durationOption(flags: string, description: string, fallback: string): Option {
  return new Option(flags, description).default(milliseconds(fallback), fallback).argParser((text) => {
    checked(
      duration.safeParse(text).success && milliseconds(text) > 0,
      'a duration such as 30s, 5m or 2160h',
    );
    return milliseconds(text);
  });
}

function addName(name: string, earlier: string[]): string[] {
  checked(objectName.safeParse(name).success, 'a Kubernetes name');
  return [...new Set([...earlier, name])];
}

function addCidr(text: string, earlier: string[]): string[] {
  try {
    parseCidr(text);
  } catch (error) {
    throw new InvalidArgumentError(error instanceof Error ? error.message : String(error));
  }
  return [...earlier, text];
}

function addLabels(text: string, earlier: Record<string, string>): Record<string, string> {
  const pairs = text.split(',').map((pair) => pair.split('='));
  checked(
    pairs.every((pair) => pair.length === 2 && pair[0]),
    'KEY=VALUE',
  );
  return { ...earlier, ...Object.fromEntries(pairs) };
}

function parsePort(text: string): number {
  checked(/^\d{1,5}$/.test(text) && Number(text) <= 65535, 'a port, or 0 for any');
  return Number(text);
}

function parseTunAccess(text: string): string {
  checked(
    /^(HostPath|Privileged|[\w.-]+\/[\w.-]+)$/.test(text),
    "HostPath, Privileged, or a device plugin's resource",
  );
  return text;
}

const program = new Command('masque-operator')
  .description('Turns MasqueProxy and AddressPool resources into a fleet of MASQUE proxies.')
  .version(VERSION)
  .requiredOption('--proxy-image <image>', 'the image of the proxy pods')
  .addOption(
    new Option('--proxy-image-pull-policy <policy>', 'its pull policy').choices([
      'Always',
      'IfNotPresent',
      'Never',
    ]),
  )
  .option(
    '--proxy-image-pull-secret <name>',
    "a pull Secret in each proxy's namespace (repeatable)",
    addName,
    [],
  )
  .option('--proxy-priority-class <name>', 'the PriorityClass of the proxy pods')
  .option('--default-priority-class <name>', 'the one to use otherwise, as pods come to be replaced')
  .option(
    '--tun-access <way>',
    "HostPath, Privileged, or a device plugin's resource",
    parseTunAccess,
    'HostPath',
  )
  .option('--watch-namespace <name>', 'watch only this namespace (repeatable)', addName, [])
  .option(
    '--cluster-cidr <cidr>',
    'a pod or Service range that Kubernetes does not show (repeatable)',
    addCidr,
    [],
  )
  .option('--kubeconfig <file>', 'run outside the cluster, with this kubeconfig')
  .option('--context <name>', "the kubeconfig's context")
  .addOption(new Option('--lease-namespace <name>', "where the leader's Lease is").env('POD_NAMESPACE'))
  .option('--lease-name <name>', "the name of the leader's Lease", 'masque-operator')
  .option('--admin-bind <address>', 'the address of the admin API', '::')
  .option('--admin-port <port>', 'the port of the admin API', parsePort, 9465)
  .option('--admin-token-file <file>', 'its bearer token; without one, only the probes answer')
  .option('--admin-tls-dir <folder>', 'serve it over TLS, with tls.crt and tls.key from this folder')
  .option('--pod-monitor-label <key=value>', 'a label for the PodMonitors (repeatable)', addLabels, {})
  .option('--no-pod-monitors', 'make no PodMonitors, even where their CRD exists')
  .addOption(
    durationOption('--block-cool-down <duration>', 'how long a block rests before it is freed', '30s'),
  )
  .addOption(
    durationOption('--certificate-lifetime <duration>', 'how long generated certificates last', '2160h'),
  )
  .addOption(
    durationOption('--progress-deadline <duration>', 'when a pod that is not ready counts as stuck', '2m'),
  )
  .addOption(
    durationOption(
      '--watch-timeout <duration>',
      'how often watches are renewed, which bounds a stall',
      '30s',
    ),
  )
  .addOption(
    new Option('--log-level <level>', 'what to log')
      .choices(['debug', 'info', 'warn', 'error'])
      .default('info'),
  );

/**
 * Never $KUBECONFIG or ~/.kube/config: an operator must not act on whichever cluster a shell happens
 * to name.
 */
async function loadConfig(file: string | undefined, context: string | undefined): Promise<KubeConfig> {
  if (!file && !process.env.KUBERNETES_SERVICE_HOST)
    throw new Error('This is not a pod, so give --kubeconfig FILE.');
  const config = new (await import('@kubernetes/client-node')).KubeConfig();
  if (file) config.loadFromFile(file);
  else config.loadFromCluster();
  if (context) config.setCurrentContext(context);
  if (!config.getCurrentCluster())
    throw new Error(`${file} has no cluster for the context "${config.getCurrentContext()}".`);
  return config;
}

async function run(): Promise<void> {
  const flags = program.parse().opts();
  // The operator mostly waits for the API server, so it can afford to collect garbage often.
  holdNursery();
  limitGarbage();
  const config = await loadConfig(flags.kubeconfig, flags.context);
  const log = pino({
    level: flags.logLevel,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level) => ({ level }) },
    serializers: { err: (error: unknown) => (error instanceof Error ? error.message : error) },
  });
  const { startOperator } = await import('./operator.js');
  const stop = await startOperator(
    config,
    {
      version: VERSION,
      lease: {
        namespace:
          flags.leaseNamespace ?? config.getContextObject(config.getCurrentContext())?.namespace ?? 'default',
        name: flags.leaseName,
        identity: `${process.env.POD_NAME ?? os.hostname()}_${randomBytes(4).toString('hex')}`,
      },
      admin: {
        host: flags.adminBind,
        port: flags.adminPort,
        tokenFile: flags.adminTokenFile,
        tlsFolder: flags.adminTlsDir,
      },
      namespaces: flags.watchNamespace,
      watchTimeoutMs: flags.watchTimeout,
      podMonitors: flags.podMonitors,
      clusterCidrs: flags.clusterCidr,
      coolDownMs: flags.blockCoolDown,
      proxies: {
        pods: {
          image: flags.proxyImage,
          pullPolicy: flags.proxyImagePullPolicy,
          pullSecrets: flags.proxyImagePullSecret,
          priorityClass: flags.proxyPriorityClass,
          defaultPriorityClass: flags.defaultPriorityClass,
          tunAccess: flags.tunAccess,
        },
        podMonitorLabels: flags.podMonitorLabel,
        certificateLifetimeMs: flags.certificateLifetime,
        progressDeadlineMs: flags.progressDeadline,
      },
    },
    log,
  );
  for (const signal of ['SIGTERM', 'SIGINT'])
    process.once(signal, () => void stop().finally(() => process.exit(0)));
}

await run().catch((error: unknown) =>
  program.error(`masque-operator: ${error instanceof Error ? error.message : error}`),
);
