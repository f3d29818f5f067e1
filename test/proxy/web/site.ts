/** A web site for example.com, with a CA of its own that stands for a public one. */
import { createReadStream, existsSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import type { Socket } from 'node:net';
import { dirname, join } from 'node:path';
import { WebSocketServer } from 'ws';
import { createAuthority, type Host, hostPort, TARGET } from '../../lab/index.js';
import { masqueGoProgram, waitForUdpPort } from '../../peers/programs.js';

export interface Site {
  /** In PEM. */
  ca: string;
  /** What it serves under /files/. */
  folder: string;
  /** The header fields for a proxy, or with credentials, that it has been sent over TCP. */
  credentialFields(): string[];
  /** From now on quic.example.com is served over HTTP/3 too, where its page says "over QUIC". */
  serveQuic(): Promise<void>;
}

/** On ports 80 and 443 of both of TARGET's addresses. A page names its scheme; a POST or a WebSocket is echoed. */
export async function startSite(host: Host): Promise<Site> {
  const { lab } = host;
  const authority = await createAuthority('Public CA');
  const names = ['example.com', '*.example.com', TARGET.ipv6];
  const keyPair = await authority.issue({ commonName: 'example.com', names });
  const folder = lab.directory();
  const fieldNames = new Set<string>();

  const serve = (scheme: string) => (request: http.IncomingMessage, response: http.ServerResponse) => {
    for (const name of Object.keys(request.headers)) fieldNames.add(name);
    const { pathname, hostname } = new URL(
      request.url!,
      `https://${request.headers[':authority'] ?? request.headers.host}`,
    );
    response.setHeader('content-type', 'text/plain');
    response.setHeader('cache-control', 'no-store');
    if (hostname === 'quic.example.com') response.setHeader('alt-svc', 'h3=":443"');
    if (request.method === 'POST') return void request.pipe(response);
    if (!pathname.startsWith('/files/')) return void response.end(`over ${scheme}\n`);
    const file = join(folder, pathname.slice('/files/'.length));
    if (existsSync(file)) createReadStream(file).pipe(response);
    else response.writeHead(404).end();
  };
  const webSockets = new WebSocketServer({ noServer: true });
  const upgrade = (request: http.IncomingMessage, socket: Socket, rest: Buffer) =>
    webSockets.handleUpgrade(request, socket, rest, (peer) =>
      peer.on('error', () => {}).on('message', (data, binary) => peer.send(data, { binary })),
    );
  const servers = {
    80: http.createServer().on('request', serve('http')),
    443: http2.createSecureServer({ ...keyPair, allowHTTP1: true }).on('request', serve('https') as never),
  };
  for (const [port, server] of Object.entries(servers)) {
    server.on('upgrade', upgrade);
    for (const address of Object.values(TARGET))
      (await host.listen(address, Number(port))).on('connection', (socket) =>
        server.emit('connection', socket),
      );
  }

  async function serveQuic(): Promise<void> {
    const files = [lab.file('tls.crt', keyPair.cert), lab.file('tls.key', keyPair.key)];
    const pages = dirname(lab.file('page.txt', 'over QUIC\n'));
    const args = ['-target', hostPort(TARGET.ipv4, 443), 'origin', ...files, pages];
    await waitForUdpPort(host.spawn(await masqueGoProgram('masque-go-client'), args), 443);
  }
  const credentialFields = () => [...fieldNames].filter((name) => /^proxy-|authorization/.test(name));
  return { ca: authority.cert, folder, credentialFields, serveQuic };
}
