/** kubectl's own flags for the cluster and the credentials. The plugin takes each, and passes it on. */
import { InvalidArgumentError, Option } from 'commander';

export interface KubectlFlags {
  readonly namespace?: string;
  readonly kubeconfig?: string;
  readonly context?: string;
  readonly cluster?: string;
  readonly user?: string;
  readonly server?: string;
  readonly proxyUrl?: string;
  /** In milliseconds; 0 waits for ever. */
  readonly requestTimeout?: number;
  readonly [attribute: string]: string | string[] | number | boolean | undefined;
}

export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];

const UNIT_MS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1e3, m: 6e4, h: 36e5 };
/** A longer timer would fire at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Whole seconds, or a Go duration such as `1m30s`. */
function milliseconds(text: string): number {
  const duration = /^\d+$/.test(text) ? `${text}s` : text;
  const parts = [...duration.matchAll(/(\d+(?:\.\d*)?|\.\d+)(ns|us|µs|ms|s|m|h)/g)];
  if (parts.length === 0 || parts.map(([part]) => part).join('') !== duration) {
    throw new InvalidArgumentError('Write a duration such as 30s, 2m or 0.');
  }
  const total = parts.reduce((sum, [, amount, unit]) => sum + Number(amount) * UNIT_MS[unit!]!, 0);
  return Math.min(Math.ceil(total), LONGEST_TIMER_MS);
}

const PASSED_ON = [
  new Option('--context <name>', 'the kubeconfig context to use'),
  new Option('--kubeconfig <file>', 'the kubeconfig to use (default: $KUBECONFIG or ~/.kube/config)'),
  ...[
    new Option('--cluster <name>'),
    new Option('--user <name>'),
    new Option('-s, --server <url>'),
    new Option('--proxy-url <url>'),
    new Option('--tls-server-name <name>'),
    new Option('--certificate-authority <file>'),
    new Option('--client-certificate <file>'),
    new Option('--client-key <file>'),
    new Option('--token <token>'),
    new Option('--username <name>'),
    new Option('--password <password>'),
    new Option('--as <user>'),
    new Option('--as-uid <uid>'),
    new Option('--as-group <group>').argParser(repeated),
    new Option('--as-user-extra <key=value>').argParser(repeated),
    new Option('--cache-dir <folder>'),
    new Option('--kuberc <file>'),
    new Option('--insecure-skip-tls-verify [boolean]'),
    new Option('--disable-compression [boolean]'),
  ].map((option) => option.hideHelp()),
];

export const KUBECTL_OPTIONS: readonly Option[] = [
  new Option('-n, --namespace <namespace>', "the proxies' namespace (default: the context's)"),
  // `kubectl proxy` ignores this flag, so the plugin keeps the deadline itself.
  new Option('--request-timeout <duration>').argParser(milliseconds).hideHelp(),
  ...PASSED_ON,
];

/** kubectl reads a boolean's value only after `=`, whereas commander would take the next word for it. */
export function withBooleanValues(args: string[]): string[] {
  return args.map((arg) =>
    PASSED_ON.some(({ long, optional }) => optional && long === arg) ? `${arg}=true` : arg,
  );
}

/** The flags that the user gave, as arguments for kubectl. */
export function kubectlArguments(flags: KubectlFlags): string[] {
  return PASSED_ON.flatMap((option) =>
    [flags[option.attributeName()] ?? []].flat().map((value) => `${option.long}=${value}`),
  );
}
