import { randomBytes } from 'node:crypto';
import { renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import type { z } from 'zod';
import type { addressPoolSpec } from '../../crds/address-pool.js';
import type { masqueProxySpec } from '../../crds/masque-proxy.js';
import { AdminClient } from './admin-client.js';
import { serverCertificate, type ServerCertificate } from './certificates.js';
import { NamespaceHost, type Host } from './host.js';
import { hostPort, PROXY } from './network.js';
import type { Process } from './process.js';
import { waitFor } from './wait.js';

export const MASQUE = fileURLToPath(new URL('../../dist/dataplane/main.js', import.meta.url));

export interface ProxyManifests {
  /** Each field replaces the lab's default for it. */
  spec?: z.input<typeof masqueProxySpec>;
  /** AddressPools by name. The proxy uses them all. */
  pools?: Record<string, z.input<typeof addressPoolSpec>>;
  /** More identities and their tokens, beside `alice`. */
  tokens?: Record<string, string>;
  /** Secrets by name. `tls`, `tokens` and `admin` replace the lab's own. */
  secrets?: Record<string, Record<string, string>>;
}

export interface ProxyOptions extends ProxyManifests {
  /** Where clients dial it. By default 127.0.0.1 on loopback, and the topology's PROXY.ipv4 in a host. */
  address?: string;
  /** By default 127.0.0.1 on loopback, and every address in a host. */
  bind?: string;
  /** More arguments for `masque serve`. */
  args?: string[];
  /** A command to run it under, such as `['taskset', '-c', '0']` or `['prlimit', '--nofile=256']`. */
  under?: string[];
  env?: Record<string, string>;
  /** The `node` to run it with, by default our own. */
  node?: string;
  /** The `masque` to run, by default the checkout's. */
  program?: string;
}

/** What a client needs to know of any proxy, ours or a peer. */
export interface ProxyEndpoint {
  address: string;
  port: number;
  caFile: string;
  token?: string;
}

const LAB_TARGETS = ['127.0.0.0/8', '::1/128', '198.51.100.2/32', '2001:db8:2::2/128'];
const apiVersion = 'masque-operator.dev/v1alpha1';

export class RunningProxy implements ProxyEndpoint {
  /** Of the identity `alice`. */
  readonly token = randomBytes(16).toString('hex');
  readonly adminToken = randomBytes(16).toString('hex');
  readonly manifestFile: string;
  readonly address: string;
  readonly ca: string;
  readonly caFile: string;
  port = 0;
  adminPort = 0;
  process!: Process;
  admin!: AdminClient;

  constructor(
    readonly host: Host,
    readonly certificate: ServerCertificate,
    private options: ProxyOptions,
  ) {
    this.address = options.address ?? (host instanceof NamespaceHost ? PROXY.ipv4 : '127.0.0.1');
    this.manifestFile = join(host.lab.directory(), 'manifests.yaml');
    this.ca = certificate.ca;
    this.caFile = certificate.caFile;
    this.rewrite({});
  }

  get authority(): string {
    return hostPort(this.address, this.port);
  }

  get url(): string {
    return `https://${this.authority}`;
  }

  /** The JSON log lines so far. */
  get logs(): Record<string, any>[] {
    const whole = this.process.stdout.split('\n').slice(0, -1);
    return whole.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line));
  }

  /** Starts the program. After a stop, it comes back on the same ports. */
  async start(): Promise<void> {
    const { spec, under = [], args = [], env, node = process.execPath, program = MASQUE } = this.options;
    const bind = this.options.bind ?? (this.host instanceof NamespaceHost ? undefined : '127.0.0.1');
    const [file, ...rest] = [
      ...[...under, node, program, 'serve', '-f', this.manifestFile],
      ...(spec?.port ? [] : ['--port', String(this.port)]),
      ...(spec?.admin?.port ? [] : ['--admin-port', String(this.adminPort)]),
      ...(bind ? ['--bind', bind] : []),
      ...['--state-dir', join(dirname(this.manifestFile), 'state')],
      ...args,
    ];
    this.process = this.host.spawn(file!, rest, { env });
    const [line] = await this.process.waitForOutput(/^\{.*"msg":"listening".*\}$/m, 60_000);
    ({ port: this.port, adminPort: this.adminPort } = JSON.parse(line));
    const address = !bind || bind === '::' || bind === '0.0.0.0' ? '127.0.0.1' : bind;
    this.admin = new AdminClient(this.host, { address, port: this.adminPort }, this.adminToken);
  }

  /** Replaces the given parts of the manifests, or the whole file with a string. It does not wait for the proxy. */
  rewrite(change: ProxyManifests | string): void {
    if (typeof change !== 'string') {
      this.options = { ...this.options, ...change, spec: { ...this.options.spec, ...change.spec } };
    }
    const text =
      typeof change === 'string'
        ? change
        : this.documents()
            .map((d) => `---\n${stringify(d)}`)
            .join('');
    writeFileSync(`${this.manifestFile}.new`, text);
    renameSync(`${this.manifestFile}.new`, this.manifestFile);
  }

  async metric(name: string, labels?: Record<string, string | number>): Promise<number> {
    return (await this.admin.metrics()).sum(name, labels);
  }

  /** Waits until the sum of the matching series is at least `least`, and returns it. */
  waitForMetric(name: string, labels: Record<string, string | number> = {}, least = 1): Promise<number> {
    return waitFor(`${name}${JSON.stringify(labels)} to reach ${least}`, async () => {
      const value = await this.metric(name, labels);
      if (value < least) throw new Error(`it is ${value}`);
      return value;
    });
  }

  private documents(): object[] {
    const { spec, pools = {}, tokens, secrets } = this.options;
    const allSecrets = {
      tls: { 'tls.crt': this.certificate.cert, 'tls.key': this.certificate.key },
      tokens: { alice: this.token, ...tokens },
      admin: { token: this.adminToken },
      ...secrets,
    };
    const base64 = ([key, value]: [string, string]) => [key, Buffer.from(value).toString('base64')];
    return [
      {
        apiVersion,
        kind: 'MasqueProxy',
        metadata: { name: 'lab', namespace: 'default' },
        spec: {
          workers: 1,
          tls: { secretName: 'tls' },
          auth: { tokens: { secretName: 'tokens' } },
          targets: [{ action: 'Allow', cidrs: LAB_TARGETS }],
          addressPools: Object.keys(pools),
          ...spec,
          admin: { tokenSecretName: 'admin', ...spec?.admin },
        },
      },
      ...Object.entries(pools).map(([name, pool]) => ({
        apiVersion,
        kind: 'AddressPool',
        metadata: { name },
        spec: pool,
      })),
      ...Object.entries(allSecrets).map(([name, data]) => ({
        apiVersion: 'v1',
        kind: 'Secret',
        metadata: { name, namespace: 'default' },
        data: Object.fromEntries(Object.entries<string>(data).map(base64)),
      })),
    ];
  }
}

/** Runs the built `masque serve` in a host, and resolves once it listens. */
export async function startProxy(host: Host, options: ProxyOptions = {}): Promise<RunningProxy> {
  const proxy = new RunningProxy(host, await serverCertificate(host.lab), options);
  await proxy.start();
  return proxy;
}
