/** A TlsListener in the test's own process, so that the test can be its worker and its clock. */
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import type { z } from 'zod';
import { masqueProxySpec } from '../../../crds/masque-proxy.js';
import type { Rejection, RequestStream, ServerConnection } from '../../../dataplane/http/request-stream.js';
import { TlsListener } from '../../../dataplane/http/tcp/tls-listener.js';
import { addon } from '../../../dataplane/io/addon.js';
import type { RequestHead } from '../../../dataplane/wire/http-message.js';
import { createAuthority, Inbox } from '../../lab/index.js';

export const authority = await createAuthority();
const keyPair = await authority.issue();

export async function freeTcpPort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo; // a TCP server has no path
  await once(server.close(), 'close');
  return port;
}

function echo(stream: RequestStream, echoed: { bytes: number }): void {
  stream.receiver = {
    onData(bytes, start, end) {
      if (bytes.toString('latin1', start, end) === 'throw') throw new Error('planted');
      stream.write(bytes, start, end);
      echoed.bytes += end - start;
    },
    onEnd: () => stream.end(),
    onWritable() {},
    onClose() {},
  };
}

/** It accepts every CONNECT as an echo, and answers 404 to anything else. */
export async function listen(limits: z.input<typeof masqueProxySpec>['limits'] = {}, clientCa?: string) {
  const port = await freeTcpPort();
  const [fd] = addon.listenTcp('127.0.0.1', port, 1);
  const config = { limits: masqueProxySpec.parse({ limits }).limits, tls: { ...keyPair, clientCa } };
  const seen = {
    connections: new Inbox<ServerConnection>(),
    closed: new Inbox<ServerConnection>(),
    heads: new Inbox<RequestHead>(),
    streams: new Inbox<RequestStream>(),
    echoed: { bytes: 0 },
    rejections: new Inbox<Rejection>(),
    exceptions: new Inbox<Error>(),
  };
  const listener = new TlsListener(fd!, config, {
    onConnection: (connection) => (seen.connections.push(connection), true),
    onConnectionClose: (connection) => seen.closed.push(connection),
    onRejected: (rejection) => seen.rejections.push(rejection),
    onException: (error) => seen.exceptions.push(error),
    onRequest(_, stream, head) {
      seen.heads.push(head);
      seen.streams.push(stream);
      echo(stream, seen.echoed);
      stream.respond({ status: head.method === 'CONNECT' ? 200 : 404, fields: {} });
    },
  });
  onTestFinished(() => {
    listener.close();
    addon.closeFd(fd!);
  });
  return { address: '127.0.0.1', port, ca: authority.cert, listener, config, ...seen };
}
