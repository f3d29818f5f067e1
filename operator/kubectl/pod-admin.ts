/**
 * A pod's admin API, reached by port-forward. The API server's pod proxy would drop our Authorization
 * header; this way the user's own RBAC decides, and neither the operator nor a route to the node is needed.
 */
import { once } from 'node:events';
import http from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { text } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import tls from 'node:tls';
import { z } from 'zod';
import type { PortForward } from './port-forward.js';

/** For one page. A node that is cut off answers nothing at all. */
const REQUEST_TIMEOUT_MS = 20_000;
/** A kubelet that cannot reach the port says so within a round trip. */
const REFUSAL_TIMEOUT_MS = 5000;
const PAGE_SIZE = 5000;

export interface AdminAccess {
  readonly token: string;
  /** Where the admin API speaks TLS. */
  readonly tls?: { readonly trusted: string[]; readonly serverName?: string };
}

export class ForwardedAdmin {
  constructor(
    private readonly forward: PortForward,
    private readonly access: AdminAccess,
  ) {}

  async get<Schema extends z.ZodType>(path: string, schema: Schema): Promise<z.output<Schema>> {
    const deadline = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
    const late = once(deadline, 'abort').then(() => Promise.reject(new Error('it did not answer in time')));
    const answer = schema.safeParse(JSON.parse(await Promise.race([this.request(path), late])));
    if (answer.success) return answer.data;
    throw new Error('its answer is not understood; use the plugin of the same version as the operator');
  }

  /** Every page of a listing. */
  async list<Item extends z.ZodType>(
    route: string,
    item: Item,
    identity?: string,
  ): Promise<z.output<Item>[]> {
    const schema = z.object({ items: z.array(item), continue: z.string().optional() });
    const query = new URLSearchParams({ limit: String(PAGE_SIZE), ...(identity && { identity }) });
    const items: z.output<Item>[] = [];
    for (;;) {
      const page = await this.get(`/api/v1/${route}?${query}`, schema);
      items.push(...page.items);
      if (!page.continue) return items;
      query.set('continue', page.continue);
    }
  }

  private async request(path: string): Promise<string> {
    const pipe = await this.forward.connect();
    try {
      if (pipe.errored) throw pipe.errored;
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        const headers = { authorization: `Bearer ${this.access.token}`, connection: 'keep-alive' };
        // An HTTP client needs only a Duplex, whatever its types say.
        const createConnection = (): Socket => this.secure(pipe) as Socket;
        pipe.on('error', reject);
        http.get({ path, headers, createConnection }, resolve).on('error', reject);
      });
      const body = await text(response);
      if (response.statusCode === 200) return body;
      throw new Error(
        response.statusCode === 401
          ? 'it refuses the admin token; if that has just changed, try again in a few seconds'
          : `it answered ${response.statusCode}`,
      );
    } catch (error) {
      const hungUp = error instanceof Error && 'code' in error && error.code === 'ECONNRESET';
      throw (hungUp && (await this.refusal())) || error;
    } finally {
      pipe.destroy();
    }
  }

  /**
   * A request that meets a closed connection makes each hop drop what it has not passed on, the kubelet's reason
   * included. So this connects again and only listens.
   */
  private async refusal(): Promise<Error | undefined> {
    const pipe = await this.forward.connect().catch(() => undefined);
    if (!pipe) return undefined;
    const signal = AbortSignal.timeout(REFUSAL_TIMEOUT_MS);
    await finished(pipe.resume(), { writable: false, signal }).catch(() => {});
    const { errored } = pipe;
    pipe.destroy();
    return errored ?? undefined;
  }

  private secure(socket: Duplex): Duplex {
    if (!this.access.tls) return socket;
    const { trusted, serverName } = this.access.tls;
    return tls.connect({
      socket,
      ca: trusted,
      // The Secret of a public CA's certificate holds no root.
      allowPartialTrustChain: true,
      checkServerIdentity: (_, certificate) =>
        serverName === undefined ? undefined : tls.checkServerIdentity(serverName, certificate),
    });
  }
}
