/**
 * Requests to the API server, as plain JSON. @kubernetes/client-node supplies the kubeconfig and its
 * credentials; its own requests have no deadline, and its serializer drops fields that it does not know.
 *
 * The rest of kube/ builds on this client. To read: a Watch lists and then follows one collection, a Cache
 * joins the Watches of one kind, and the Cache's listeners add keys to a WorkQueue. To write: send the change
 * here, then await `Cache.sawWrite`, so that the next reconcile sees it. LeaderElection decides who may write.
 */
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import type { KubeConfig } from '@kubernetes/client-node';
import { pathOf, type Kind, type Reference } from './kinds.js';

/** Also the name of our field manager, in server-side apply. */
export const USER_AGENT = 'masque-operator';

/** Far above what a healthy API server needs, and short enough that a lost request is soon tried again. */
const REQUEST_TIMEOUT_MS = 15_000;

export class ApiError extends Error {
  constructor(
    readonly code: number,
    message: string,
    readonly retryAfterMs = 0,
  ) {
    super(message);
  }
}

export function hasCode(error: unknown, ...codes: number[]): error is ApiError {
  return error instanceof ApiError && codes.includes(error.code);
}

export interface Request {
  method?: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  subresource?: string;
  query?: Record<string, string | undefined>;
  headers?: Record<string, string>;
  body?: unknown;
  /** Covers the response's body too. */
  timeoutMs?: number;
  signal?: AbortSignal;
}

export interface List<Item> {
  items: Item[];
  metadata: { resourceVersion: string; continue?: string };
}

export interface ClientHooks {
  /** Called as late as can be before a write leaves this process. It throws to forbid the write. */
  beforeWrite?(): void;
  /** The code is 0 where there was no response. */
  onResponse?(method: string, kind: Kind, code: number): void;
}

async function refusal(response: http.IncomingMessage): Promise<ApiError> {
  let message = await text(response);
  try {
    message = JSON.parse(message).message ?? message;
  } catch {
    // A load balancer in front of the API server answers in plain text.
  }
  const retryAfterMs = 1000 * Number(response.headers['retry-after']) || 0;
  return new ApiError(
    response.statusCode ?? 0,
    message.trim() || `HTTP ${response.statusCode}`,
    retryAfterMs,
  );
}

export class KubeClient {
  /** The library makes an agent for each request, and so a TLS handshake too. */
  private readonly agent = new https.Agent({ keepAlive: true, timeout: 30_000 });

  constructor(
    private readonly config: KubeConfig,
    private readonly hooks: ClientHooks = {},
  ) {}

  /** The object, or undefined if there is none. */
  async get<T>(kind: Kind, reference: Reference, request?: Request): Promise<T | undefined> {
    try {
      return await this.send<T>(kind, reference, request);
    } catch (error) {
      if (hasCode(error, 404)) return undefined;
      throw error;
    }
  }

  list<T>(kind: Kind, namespace?: string, query?: Request['query']): Promise<List<T>> {
    return this.send(kind, { namespace }, { query });
  }

  create<T>(kind: Kind, object: { metadata: Reference }): Promise<T> {
    const body = { apiVersion: kind.apiVersion, kind: kind.kind, ...object };
    return this.send(kind, { namespace: object.metadata.namespace }, { method: 'POST', body });
  }

  /** Server-side apply: fields that we applied before and now leave out are removed. */
  apply<T>(kind: Kind, object: { metadata: Reference }, subresource?: string): Promise<T> {
    return this.send(kind, object.metadata, {
      method: 'PATCH',
      subresource,
      query: { fieldManager: USER_AGENT, force: 'true' },
      headers: { 'content-type': 'application/apply-patch+yaml' },
      body: { apiVersion: kind.apiVersion, kind: kind.kind, ...object },
    });
  }

  /** A JSON merge patch. With metadata.resourceVersion in it, it is a compare-and-swap. */
  merge<T>(kind: Kind, reference: Reference, body: object, subresource?: string): Promise<T> {
    const headers = { 'content-type': 'application/merge-patch+json' };
    return this.send(kind, reference, { method: 'PATCH', subresource, headers, body });
  }

  /** Deletes the object only if it is still the one that was seen. */
  async delete(kind: Kind, seen: Reference & { uid: string; resourceVersion: string }): Promise<void> {
    const preconditions = { uid: seen.uid, resourceVersion: seen.resourceVersion };
    await this.get(kind, seen, { method: 'DELETE', body: { preconditions } });
  }

  async send<T>(kind: Kind, reference: Reference, request?: Request): Promise<T> {
    return JSON.parse(await text(await this.open(kind, reference, request)));
  }

  /** Resolves to the body of a successful response, as it arrives. */
  async open(kind: Kind, reference: Reference, request: Request = {}): Promise<http.IncomingMessage> {
    const { method = 'GET', subresource, query = {}, headers } = request;
    const cluster = this.config.getCurrentCluster();
    if (!cluster) throw new Error('The kubeconfig has no current context.');
    const path = pathOf(kind, reference) + (subresource ? `/${subresource}` : '');
    const url = new URL(cluster.server.replace(/\/$/, '') + path);
    for (const [name, value] of Object.entries(query)) if (value) url.searchParams.set(name, value);

    const options: https.RequestOptions = {
      method,
      headers: { 'user-agent': USER_AGENT, 'content-type': 'application/json', ...headers },
      signal: request.signal,
    };
    await this.config.applyToHTTPSOptions(options);
    if (url.protocol === 'https:' && !cluster.proxyUrl) options.agent = this.agent;

    let code = 0;
    try {
      const response = await this.exchange(url, options, request);
      code = response.statusCode ?? 0;
      if (code >= 300) throw await refusal(response);
      return response;
    } finally {
      this.hooks.onResponse?.(method, kind, code);
    }
  }

  close(): void {
    this.agent.destroy();
  }

  private exchange(url: URL, options: https.RequestOptions, request: Request): Promise<http.IncomingMessage> {
    const { timeoutMs = REQUEST_TIMEOUT_MS, body } = request;
    const payload = body === undefined ? undefined : JSON.stringify(body);
    return new Promise((resolve, reject) => {
      const outgoing = (url.protocol === 'https:' ? https : http).request(url, options, resolve);
      // Node gives a DELETE no length by itself, and the server then ignores its preconditions.
      if (payload) outgoing.setHeader('content-length', Buffer.byteLength(payload));
      const late = (): unknown =>
        outgoing.destroy(new Error(`The API server did not answer in ${timeoutMs} ms.`));
      const deadline = setTimeout(late, timeoutMs);
      outgoing.on('error', reject).on('close', () => clearTimeout(deadline));
      const send = (): void => {
        try {
          if (options.method !== 'GET') this.hooks.beforeWrite?.();
          outgoing.end(payload);
        } catch (error) {
          reject(error);
          outgoing.destroy();
        }
      };
      // A write that waited for its connection is checked only now, since leadership may have ended meanwhile.
      outgoing.once('socket', (socket) => {
        if (socket.connecting) socket.once(url.protocol === 'https:' ? 'secureConnect' : 'connect', send);
        else send();
      });
    });
  }
}
