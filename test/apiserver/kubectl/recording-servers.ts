/** Stand-in API servers that note who called them and by which route, and the proxies on those routes. */
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type net from 'node:net';
import tls from 'node:tls';
import { PROXY_LABEL } from '../../../dataplane/contract/pod-contract.js';
import type { Host, KeyPair } from '../../lab/index.js';
import { portForwarder } from './port-forwarder.js';

/** The source addresses of the proxies' own connections. */
export const [HTTP_PROXY, SOCKS_PROXY] = ['127.0.0.8', '127.0.0.9'];

export interface Caller {
  server: string;
  /** What comes before `/api` in the path. */
  prefix: string;
  namespace: string;
  from?: string;
  authorization?: string;
  certificate?: unknown;
  impersonation: object;
}

const portOf = (server: net.Server) => (server.address() as net.AddressInfo).port; // never a path, with TCP

function join(a: net.Socket, b: net.Socket): void {
  a.on('error', () => b.destroy()).pipe(b);
  b.on('error', () => a.destroy()).pipe(a);
}

/** Enough for `kubectl get pods`, and for the plugin to find one proxy with one pod. */
function objectAt(path: string, namespace: string, adminPort: number): object | undefined {
  const pod = {
    ...{ apiVersion: 'v1', kind: 'Pod', status: { phase: 'Running' } },
    metadata: { namespace, name: 'edge-x', labels: { [PROXY_LABEL]: 'edge' } },
    spec: { nodeName: 'a', containers: [{ ports: [{ name: 'admin', containerPort: adminPort }] }] },
  };
  const proxy = { metadata: { namespace, name: 'edge' }, spec: {}, status: { secrets: { admin: 'admin' } } };
  const objects: Record<string, object> = {
    api: { kind: 'APIVersions', versions: ['v1'] },
    apis: { kind: 'APIGroupList', groups: [] },
    v1: { groupVersion: 'v1', resources: [{ name: 'pods', kind: 'Pod', namespaced: true, verbs: ['list'] }] },
    pods: { apiVersion: 'v1', kind: 'PodList', items: [pod] },
    'edge-x': pod,
    masqueproxies: { items: [proxy] },
    admin: { data: { token: btoa('admin-token-of-the-pod') } },
  };
  return objects[path.split('/').at(-1)!];
}

export class RecordingServers {
  /** One for each request within a namespace. That of the namespace `silent` gets no answer. */
  readonly callers: Caller[] = [];

  private constructor(
    private readonly host: Host,
    private readonly adminPort: number,
    private readonly kubeletPort: number,
  ) {}

  static async start(host: Host): Promise<RecordingServers> {
    const admin = http.createServer((_, response) => response.end('{"items":[]}'));
    const listener = await host.lab.loopback.listen('127.0.0.1');
    listener.on('connection', (socket) => admin.emit('connection', socket));
    return new RecordingServers(host, portOf(listener), await portForwarder(host.lab, [portOf(listener)]));
  }

  /** Without a certificate it speaks plain HTTP. */
  async apiServer(name: string, port: number, certificate?: KeyPair & { ca: string }): Promise<void> {
    const server = certificate
      ? https.createServer({ ...certificate, requestCert: true, rejectUnauthorized: false })
      : http.createServer();
    server.on('request', (request: http.IncomingMessage, response: http.ServerResponse) => {
      const namespace = this.record(name, request);
      if (namespace === 'silent') return;
      const object = objectAt(request.url!.split('?')[0]!, namespace, this.adminPort);
      response.writeHead(object ? 200 : 404, { 'content-type': 'application/json' });
      response.end(JSON.stringify(object ?? {}));
    });
    server.on('upgrade', (request: http.IncomingMessage, socket: net.Socket) => {
      this.record(name, request);
      const kubelet = tls.connect({ host: '127.0.0.1', port: this.kubeletPort, rejectUnauthorized: false });
      const fields = Object.entries(request.headers).map(([field, value]) => `${field}: ${value}\r\n`);
      const query = request.url!.split('?')[1]?.replace('ports=', 'port=') ?? '';
      kubelet.write(`${request.method} /?${query} HTTP/1.1\r\n${fields.join('')}\r\n`);
      join(socket, kubelet);
    });
    await this.serve(port, (socket) => server.emit('connection', socket));
  }

  async httpProxy(port: number): Promise<void> {
    const server = http.createServer().on('connect', async (request, socket: net.Socket) => {
      const target = await this.host.connect('127.0.0.1', Number(request.url!.split(':')[1]), HTTP_PROXY);
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      join(socket, target);
    });
    await this.serve(port, (socket) => server.emit('connection', socket));
  }

  /** RFC 1928, with no authentication. A request ends with the target's port. */
  async socksProxy(port: number): Promise<void> {
    await this.serve(port, async (socket) => {
      await once(socket, 'data');
      socket.write(Buffer.of(5, 0));
      const [request] = await once(socket, 'data');
      const target = await this.host.connect(
        '127.0.0.1',
        request.readUInt16BE(request.length - 2),
        SOCKS_PROXY,
      );
      socket.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
      join(socket, target);
    });
  }

  private async serve(port: number, accept: (socket: net.Socket) => unknown): Promise<void> {
    (await this.host.listen('127.0.0.1', port)).on('connection', accept);
  }

  private record(server: string, { url, headers, socket }: http.IncomingMessage): string {
    const [, prefix, namespace] = /^(.*?)\/apis?\/.*?\/namespaces\/([^/]+)/.exec(url!) ?? [];
    if (prefix === undefined || !namespace) return '';
    this.callers.push({
      ...{ server, prefix, namespace, from: socket.remoteAddress, authorization: headers.authorization },
      certificate: socket instanceof tls.TLSSocket ? socket.getPeerCertificate().subject?.CN : undefined,
      impersonation: Object.fromEntries(
        Object.entries(headers).filter(([name]) => name.startsWith('impersonate-')),
      ),
    });
    return namespace;
  }
}
