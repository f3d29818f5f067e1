/**
 * Reads from the API server through one `kubectl proxy`, so that the cluster, the credentials and the route
 * are kubectl's own, and a credential plugin runs once. It listens on a socket that only this user can open.
 */
import fs from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import os from 'node:os';
import { text } from 'node:stream/consumers';
import { pathOf, type Kind, type Reference } from '../kube/kinds.js';
import type { Destination } from './kubeconfig.js';
import { startKubectl } from './kubectl-process.js';
import { messageOf, PluginError } from './output.js';

/** A socket's path holds 107 bytes, and the socket's name adds 26 to the temporary folder's. */
const LONGEST_TMPDIR = 80;

/** A folder with mode 0700, which is removed when the plugin exits. */
function privateFolder(): string {
  const parent = Buffer.byteLength(os.tmpdir()) > LONGEST_TMPDIR ? '/tmp' : os.tmpdir();
  const folder = fs.mkdtempSync(`${parent}/kubectl-masque-`);
  const remove = (): void => fs.rmSync(folder, { recursive: true, force: true });
  process.once('exit', remove);
  for (const signal of ['SIGHUP', 'SIGINT', 'SIGTERM'] as const) {
    process.once(signal, () => {
      remove();
      process.kill(process.pid, signal);
    });
  }
  return folder;
}

/** The message of a Status object. kubectl, or a load balancer, answers in plain text instead. */
function statusMessage(body: string): string | undefined {
  try {
    return JSON.parse(body).message;
  } catch {
    return undefined;
  }
}

export class ApiServer {
  private constructor(
    readonly destination: Destination,
    /** For each HTTP request and WebSocket. */
    readonly transport: { createConnection: () => net.Socket; headers?: Record<string, string> },
  ) {}

  static async connect(destination: Destination): Promise<ApiServer> {
    const { serviceAccount } = destination;
    if (serviceAccount) {
      const headers = { authorization: `Bearer ${serviceAccount.token()}` };
      return new ApiServer(destination, { createConnection: serviceAccount.connect, headers });
    }
    const socketPath = `${privateFolder()}/api`;
    const flags = [
      `--unix-socket=${socketPath}`,
      // Rancher and the like serve each cluster under a path.
      '--append-server-path',
      '--reject-methods=^(POST|PUT|PATCH|DELETE)$',
    ];
    await startKubectl(['proxy', ...flags, ...destination.kubectlArguments], /^Starting to serve/m).ready;
    return new ApiServer(destination, { createConnection: () => net.connect(socketPath) });
  }

  /** The object, or undefined if there is none. */
  get<T>(kind: Kind, reference: Reference): Promise<T | undefined> {
    return this.read(pathOf(kind, reference));
  }

  async list<T>(kind: Kind, namespace?: string, labelSelector?: string): Promise<T[]> {
    const query = labelSelector ? `?${new URLSearchParams({ labelSelector })}` : '';
    const list = await this.read<{ items: T[] }>(pathOf(kind, { namespace }) + query);
    if (list) return list.items;
    throw new PluginError(`this cluster has no ${kind.kind} resource; install the chart first`);
  }

  private async read<T>(path: string): Promise<T | undefined> {
    const { status, body } = await this.request(path);
    if (status === 404) return undefined;
    if (status === 401) throw new PluginError('the API server refuses your credentials; log in again');
    if (status !== 200) {
      const message = statusMessage(body);
      throw message ? new PluginError(message) : this.unreachable(body.trim() || `HTTP ${status}`);
    }
    try {
      return JSON.parse(body);
    } catch {
      throw this.unreachable('the answer is not JSON');
    }
  }

  private async request(path: string): Promise<{ status?: number; body: string }> {
    const { timeoutMs } = this.destination;
    const signal = timeoutMs > 0 ? AbortSignal.timeout(timeoutMs) : undefined;
    const headers = {
      accept: 'application/json',
      'user-agent': 'kubectl-masque',
      host: 'localhost',
      ...this.transport.headers,
    };
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        http.get({ ...this.transport, path, headers, signal }, resolve).on('error', reject);
      });
      return { status: response.statusCode, body: await text(response) };
    } catch (error) {
      throw this.unreachable(signal?.aborted ? `it did not answer in ${timeoutMs} ms` : messageOf(error));
    }
  }

  private unreachable(cause: string): PluginError {
    return new PluginError(
      `cannot reach the API server at ${this.destination.server}: ${cause}; check --context`,
    );
  }
}
