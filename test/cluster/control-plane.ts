/** etcd and kube-apiserver, with the controller manager and the scheduler for those who need them. */
import { type ChildProcess, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt, run } from '../tools/command.js';
import { debianPackages } from '../tools/debian.js';
import { kubernetesPrograms } from '../tools/kubernetes.js';
import { Kubectl } from './kubectl.js';

export const SERVICE_CIDRS = '10.96.0.0/24,fd96::/112';
const API_SERVICE_ADDRESS = '10.96.0.1';
const START_TIMEOUT_MS = 240_000;

export interface ControlPlaneOptions {
  /** Brings garbage collection, namespace deletion, default service accounts and DaemonSet pods. */
  controllerManager?: boolean;
  scheduler?: boolean;
  /** The path of another kube-apiserver than the current release's. */
  apiServer?: string;
  /** Where to run, if not on loopback: `enter` is the command prefix that leads to that network. */
  network?: { enter: string[]; address: string; port: number };
}

const AUDIT_POLICY = {
  apiVersion: 'audit.k8s.io/v1',
  kind: 'Policy',
  omitStages: ['RequestReceived'],
  rules: [{ level: 'Metadata', verbs: ['create', 'update', 'patch', 'delete', 'deletecollection'] }],
};

async function freePort(): Promise<number> {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as net.AddressInfo; // a TCP server's address is never a path
  await once(server.close(), 'close');
  return port;
}

export class ControlPlane {
  /** Holds the credentials and each program's log. */
  readonly folder = fs.mkdtempSync(path.join(os.tmpdir(), 'masque-control-plane-'));
  /** Of a cluster administrator, like `token`. */
  readonly kubeconfig = `${this.folder}/kubeconfig`;
  readonly token = randomBytes(16).toString('hex');
  readonly caFile = `${this.folder}/cert.pem`;
  readonly auditLog = `${this.folder}/audit.log`;
  readonly server: string;
  readonly kubectl: Kubectl;
  private readonly running = new Map<string, ChildProcess>();

  private constructor(
    private readonly programs: string,
    private readonly apiServer: string,
    private readonly network: NonNullable<ControlPlaneOptions['network']>,
  ) {
    this.server = `https://${network.address}:${network.port}`;
    const command = [...network.enter, `${programs}/kubectl`, '--cache-dir', `${this.folder}/cache`];
    this.kubectl = new Kubectl([...command, '--kubeconfig', this.kubeconfig], this.auditLog);
  }

  static async start(options: ControlPlaneOptions = {}): Promise<ControlPlane> {
    await debianPackages('etcd-server', 'openssl');
    const programs = await kubernetesPrograms();
    const network = options.network ?? { enter: [], address: '127.0.0.1', port: await freePort() };
    const plane = new ControlPlane(programs, options.apiServer ?? `${programs}/kube-apiserver`, network);
    try {
      await plane.writeCredentials();
      plane.startEtcd();
      await plane.startApiServer();
      if (options.controllerManager) plane.startControllerManager();
      if (options.scheduler) plane.startClientOfApiServer('kube-scheduler', []);
      return plane;
    } catch (error) {
      await plane.stop();
      throw error;
    }
  }

  /** Writes a kubeconfig for another user, or for a server that stands in front of this one. */
  writeKubeconfig(name: string, { token = this.token, server = this.server } = {}): string {
    const cluster = { server, 'certificate-authority-data': fs.readFileSync(this.caFile, 'base64') };
    const config = {
      apiVersion: 'v1',
      kind: 'Config',
      clusters: [{ name: 'local', cluster }],
      users: [{ name: 'local', user: { token } }],
      contexts: [{ name: 'local', context: { cluster: 'local', user: 'local' } }],
      'current-context': 'local',
    };
    fs.writeFileSync(`${this.folder}/${name}`, JSON.stringify(config), { mode: 0o600 });
    return `${this.folder}/${name}`;
  }

  /** Resolves when it is ready. After `stopApiServer`, it comes back with the same address and data. */
  async startApiServer(): Promise<void> {
    const { address, port } = this.network;
    const server = this.launch(this.apiServer, [
      '--etcd-servers=unix://etcd:0',
      `--bind-address=${address}`,
      `--advertise-address=${address}`,
      `--secure-port=${port}`,
      // Endpoints may not hold a loopback address.
      `--endpoint-reconciler-type=${address === '127.0.0.1' ? 'none' : 'lease'}`,
      '--tls-cert-file=cert.pem',
      '--tls-private-key-file=key.pem',
      '--token-auth-file=tokens.csv',
      '--authorization-mode=RBAC',
      '--enable-admission-plugins=OwnerReferencesPermissionEnforcement',
      '--service-account-issuer=https://kubernetes.default.svc',
      '--service-account-key-file=cert.pem',
      '--service-account-signing-key-file=key.pem',
      `--service-cluster-ip-range=${SERVICE_CIDRS}`,
      '--allow-privileged',
      '--kubelet-preferred-address-types=InternalIP',
      '--audit-policy-file=audit.json',
      `--audit-log-path=${this.auditLog}`,
    ]);
    const deadline = Date.now() + START_TIMEOUT_MS;
    while ((await attempt([...this.kubectl.command, 'get', '--raw=/readyz'])).status !== 0) {
      if (server.exitCode !== null || Date.now() > deadline) {
        const log = fs.readFileSync(`${this.folder}/kube-apiserver.log`, 'utf8');
        throw new Error(`kube-apiserver did not become ready:\n${log.slice(-3000)}`);
      }
      await sleep(700);
    }
  }

  stopApiServer(): Promise<void> {
    return this.kill('kube-apiserver');
  }

  async stop(): Promise<void> {
    await Promise.all([...this.running.keys()].map((name) => this.kill(name)));
    fs.rmSync(this.folder, { recursive: true, force: true });
  }

  private async writeCredentials(): Promise<void> {
    const request =
      'req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=kubernetes -keyout key.pem -out cert.pem';
    const names = `subjectAltName=IP:${this.network.address},IP:${API_SERVICE_ADDRESS},DNS:localhost`;
    await run(['openssl', ...request.split(' '), '-addext', names], { cwd: this.folder });
    fs.writeFileSync(`${this.folder}/tokens.csv`, `${this.token},admin,admin,system:masters\n`);
    fs.writeFileSync(`${this.folder}/audit.json`, JSON.stringify(AUDIT_POLICY));
    this.writeKubeconfig('kubeconfig');
  }

  /** On Unix sockets in the folder, which etcd wants named like host:port, so that no port can clash. */
  private startEtcd(): void {
    this.launch('etcd', [
      '--data-dir=etcd',
      '--unsafe-no-fsync',
      '--listen-client-urls=unix://etcd:0',
      '--advertise-client-urls=unix://etcd:0',
      '--listen-peer-urls=unix://etcd-peer:0',
    ]);
  }

  private startControllerManager(): void {
    this.startClientOfApiServer('kube-controller-manager', [
      '--root-ca-file=cert.pem',
      '--service-account-private-key-file=key.pem',
    ]);
  }

  private startClientOfApiServer(name: string, flags: string[]): void {
    const common = ['--kubeconfig=kubeconfig', '--leader-elect=false', '--secure-port=0'];
    this.launch(`${this.programs}/${name}`, [...common, ...flags]);
  }

  private launch(program: string, flags: string[]): ChildProcess {
    const name = path.basename(program);
    const log = fs.openSync(`${this.folder}/${name}.log`, 'a');
    // It is spared a Ctrl-C, so that we choose the order of stopping, but it cannot outlive us.
    const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...this.network.enter, program, ...flags], {
      cwd: this.folder,
      stdio: ['ignore', log, log],
      detached: true,
    });
    fs.closeSync(log);
    this.running.set(name, child);
    return child;
  }

  private async kill(name: string): Promise<void> {
    const child = this.running.get(name);
    this.running.delete(name);
    if (child?.kill('SIGKILL')) await once(child, 'exit');
  }
}
