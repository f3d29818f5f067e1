/** Stands between the operator and the real API server, and misbehaves on request. */
import { once } from 'node:events';
import fs from 'node:fs';
import type http from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import type { ControlPlane } from '../../cluster/control-plane.js';

export interface Seen {
  method: string;
  url: string;
  accept?: string;
  at: number;
}

export class FaultyGateway {
  readonly seen: Seen[] = [];
  /** Returns a status to refuse the request with. */
  refuse?: (request: Seen) => number | undefined;
  private readonly watches = new Set<{ url: string; from: http.IncomingMessage; to: http.ServerResponse }>();
  private readonly server: https.Server;
  private readonly agent: https.Agent;

  constructor(private readonly plane: ControlPlane) {
    const cert = fs.readFileSync(plane.caFile);
    this.agent = new https.Agent({ ca: cert, keepAlive: true });
    this.server = https.createServer(
      { cert, key: fs.readFileSync(`${plane.folder}/key.pem`) },
      (request, response) => this.forward(request, response),
    );
  }

  /** Resolves to its URL. */
  async listen(): Promise<string> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    return `https://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  /** The open watches of that resource stay open, and never carry another byte. */
  stall(resource: string): http.ServerResponse[] {
    const matching = [...this.watches].filter(({ url }) => url.includes(`/${resource}?`));
    for (const { from, to } of matching) from.unpipe(to).resume();
    return matching.map(({ to }) => to);
  }

  close(): void {
    this.server.close().closeAllConnections();
    this.agent.destroy();
  }

  private forward(request: http.IncomingMessage, to: http.ServerResponse): void {
    const { method = '', url = '', headers } = request;
    this.seen.push({ method, url, accept: headers.accept, at: Date.now() });
    const code = this.refuse?.(this.seen.at(-1)!);
    if (code) {
      to.writeHead(code, code === 429 ? { 'retry-after': '2' } : {});
      return void to.end(JSON.stringify({ kind: 'Status', code, message: 'injected' }));
    }
    const upstream = https.request(
      this.plane.server + url,
      { method, headers, agent: this.agent },
      (from) => {
        to.writeHead(from.statusCode!, from.headers).flushHeaders();
        from.on('error', () => to.destroy()).pipe(to);
        if (!url.includes('watch=true')) return;
        const watch = { url, from, to };
        this.watches.add(watch);
        to.on('close', () => this.watches.delete(watch) && upstream.destroy());
      },
    );
    request.pipe(upstream.on('error', () => to.destroy()));
  }
}
