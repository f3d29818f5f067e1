import { spawn, type ChildProcess } from 'node:child_process';
import type { Socket as UdpSocket } from 'node:dgram';
import type { Server, Socket } from 'node:net';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Lab } from './lab.js';
import { openSocket } from './open-socket.js';
import { DIE_WITH_PARENT, Process, type Exit, type ProcessOptions } from './process.js';
import { Inbox } from './wait.js';

export interface RunOptions extends ProcessOptions {
  input?: string | Buffer;
  timeout?: number;
}

interface SocketRequest {
  kind: 'connect' | 'listen' | 'udp';
  address: string;
  port: number;
  localAddress?: string;
}

/** A place to run programs and open sockets. This base is the machine itself, for use on loopback. */
export class Host {
  constructor(
    readonly lab: Lab,
    readonly name: string,
  ) {}

  /** What to put before a command to run it here. */
  prefix(_cwd?: string): string[] {
    return [];
  }

  protected open(request: SocketRequest): Promise<any> {
    return openSocket(request as Required<SocketRequest>); // the inferred type knows no optional fields
  }

  /** Starts a program, which the lab kills when it closes. */
  spawn(file: string, args: string[] = [], options: ProcessOptions = {}): Process {
    const started = new Process(basename(file), [...this.prefix(options.cwd), file, ...args], options);
    const forget = this.lab.defer(() => started.stop('SIGKILL'));
    void started.exited.then(forget);
    return started;
  }

  /** Runs a program to its end, whatever its exit code. */
  async attempt(
    file: string,
    args: string[] = [],
    { input, timeout = 60_000, ...options }: RunOptions = {},
  ): Promise<Exit & { stdout: string; stderr: string }> {
    const started = this.spawn(file, args, options);
    started.child.stdin.end(input);
    const timer = setTimeout(() => void started.stop('SIGKILL'), timeout);
    const exit = await started.exited;
    clearTimeout(timer);
    return { ...exit, stdout: started.stdout, stderr: started.stderr };
  }

  /** Runs a program that must succeed, and returns its stdout. */
  async run(file: string, args: string[] = [], options?: RunOptions): Promise<string> {
    const { code, signal, stdout, stderr } = await this.attempt(file, args, options);
    if (code === 0) return stdout;
    throw new Error(
      `${this.name}: ${file} ${args.join(' ')} ended with ${code ?? signal}\n${stderr}${stdout}`,
    );
  }

  sh(script: string, options?: RunOptions): Promise<string> {
    return this.run('sh', ['-ec', script], options);
  }

  /** A TCP connection from this host, held by the test's own process. */
  async connect(address: string, port: number, localAddress?: string): Promise<Socket> {
    const socket: Socket = await this.open({ kind: 'connect', address, port, localAddress });
    this.own(socket);
    // Undo the opener's pause(), so that a 'data' listener starts the flow as it usually does.
    return Object.assign(socket, { readableFlowing: null });
  }

  /** A listening TCP socket in this host, held by the test's own process. It allows half-close. */
  async listen(address: string, port = 0): Promise<Server> {
    const server: Server = await this.open({ kind: 'listen', address, port });
    this.lab.defer(() => void server.close());
    return Object.assign(server, { allowHalfOpen: true }).on('connection', (socket) => this.own(socket));
  }

  /** A bound UDP socket in this host, held by the test's own process. */
  async udpSocket(address: string, port = 0): Promise<UdpSocket> {
    const socket: UdpSocket = await this.open({ kind: 'udp', address, port });
    const forget = this.lab.defer(() => void socket.close());
    return socket.on('close', forget);
  }

  private own(socket: Socket): void {
    socket.on(
      'close',
      this.lab.defer(() => void socket.destroy()),
    );
  }
}

const AGENT = fileURLToPath(new URL('host-agent.js', import.meta.url));

/**
 * Network and mount namespaces that have no name: only the agent's process keeps them, so they
 * vanish with the test even when it is killed.
 */
export class NamespaceHost extends Host {
  private readonly agent: ChildProcess;
  private readonly replies = new Inbox<{ id: number; error?: Error; socket?: unknown }>();
  private requests = 0;

  private constructor(lab: Lab, name: string) {
    super(lab, name);
    const [file, ...args] = [...DIE_WITH_PARENT, 'unshare', '--net', '--mount', process.execPath, AGENT];
    this.agent = spawn(file!, args, { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.agent.on('message', (reply: { id: number }, socket) => this.replies.push({ ...reply, socket }));
    this.agent.on('exit', () => this.replies.end(new Error(`host ${name} is gone (namespaces need root)`)));
    lab.defer(() => void this.agent.kill('SIGKILL'));
  }

  static async create(lab: Lab, name: string): Promise<NamespaceHost> {
    const host = new NamespaceHost(lab, name);
    await host.replies.take(`host ${name}`);
    await host.sh(`
      ip link set lo up
      mount -t sysfs sysfs /sys
      echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
      mount --bind ${lab.file('resolv.conf', 'nameserver 127.0.0.1\n')} /etc/resolv.conf`);
    return host;
  }

  /** A process in this host, for `ip link set DEVICE netns PID`. */
  get pid(): number {
    return this.agent.pid!;
  }

  override prefix(cwd = process.cwd()): string[] {
    return ['nsenter', `--target=${this.pid}`, '--net', '--mount', `--wd=${cwd}`];
  }

  protected override async open(request: SocketRequest): Promise<unknown> {
    const id = ++this.requests;
    this.agent.send({ id, request });
    const { error, socket } = await this.replies.take(`a socket in ${this.name}`, (reply) => reply.id === id);
    if (error) throw Object.assign(new Error(), error);
    return socket;
  }

  /** Shows this host's programs other contents for a file that exists, such as /etc/hosts. */
  async overlay(path: string, contents: string): Promise<void> {
    await this.run('mount', ['--bind', this.lab.file(basename(path), contents), path]);
  }

  /** Sets keys under `net.`, which are the ones that belong to the namespace. */
  async sysctl(settings: Record<`net.${string}`, string | number>): Promise<void> {
    const writes = Object.entries(settings).map(
      ([k, v]) => `echo ${v} > /proc/sys/${k.replaceAll('.', '/')}`,
    );
    await this.sh(writes.join('\n'));
  }

  /** Drops arriving packets that match an nftables expression, until the returned function is called. */
  async drop(match: string): Promise<() => Promise<void>> {
    const table = `inet lab${++this.requests}`;
    const chain = `chain arriving { type filter hook prerouting priority -400; ${match} drop; }`;
    await this.run('nft', [`table ${table} { ${chain}; }`]);
    return async () => void (await this.run('nft', [`delete table ${table}`]));
  }
}
