/** Connections to a pod's admin port, through the API server and the pod's kubelet. */
import { once } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { WebSocket } from 'ws';
import { pathOf, POD } from '../kube/kinds.js';
import type { ApiServer } from './api-server.js';
import { startKubectl } from './kubectl-process.js';

export interface ProxyPod {
  readonly namespace: string;
  readonly name: string;
  readonly node: string;
  readonly adminPort: number;
}

export interface PortForward {
  /** A new connection to the port, which the caller must destroy. */
  connect(): Promise<Duplex>;
  close(): void;
}

/** Each message begins with its channel's number. The first on each channel only repeats the port. */
const CHANNEL_PROTOCOL = 'v4.channel.k8s.io';
const DATA_CHANNEL = 0;

function streamOf(webSocket: WebSocket): Duplex {
  const stream = new Duplex({
    read() {},
    // A write fails only on a connection that is ending, and the reader hears of that.
    write: (bytes: Buffer, _, done) =>
      webSocket.send(Buffer.concat([Buffer.of(DATA_CHANNEL), bytes]), () => done()),
    destroy(error, done) {
      webSocket.terminate();
      done(error);
    },
  });
  // A refusal can come before the caller listens, which then finds it in `errored`.
  stream.on('error', () => {});
  const begun = new Set<number | undefined>();
  webSocket.on('message', (message: Buffer) => {
    const channel = message[0];
    const bytes = message.subarray(begun.has(channel) ? 1 : 3);
    begun.add(channel);
    if (bytes.length === 0) return;
    if (channel === DATA_CHANNEL) stream.push(bytes);
    else stream.destroy(new Error(bytes.toString()));
  });
  webSocket.on('close', () => stream.push(null));
  return stream;
}

/** A WebSocket for each connection, through the `kubectl proxy` that already runs. */
function overWebSocket({ transport }: ApiServer, pod: ProxyPod): PortForward {
  const url = `ws://localhost${pathOf(POD, pod)}/portforward?ports=${pod.adminPort}`;
  const connect = (): Promise<Duplex> =>
    new Promise((resolve, reject) => {
      const webSocket = new WebSocket(url, CHANNEL_PROTOCOL, transport);
      webSocket.on('open', () => resolve(streamOf(webSocket))).on('error', reject);
      webSocket.on('unexpected-response', (_, { statusCode }) => {
        const forbidden = 'you need `get` and `create` on pods/portforward';
        reject(new Error(statusCode === 403 ? forbidden : `the port-forward got HTTP ${statusCode}`));
        webSocket.terminate();
      });
    });
  return { connect, close() {} };
}

/** A `kubectl port-forward` of the pod's own. It needs `get` on the pod, and runs a credential plugin anew. */
function overKubectl({ destination }: ApiServer, { namespace, name, adminPort }: ProxyPod): PortForward {
  const target = [`--namespace=${namespace}`, `pod/${name}`, '--address=127.0.0.1', `:${adminPort}`];
  const { ready, stop } = startKubectl(
    ['port-forward', ...target, ...destination.kubectlArguments],
    /^Forwarding from 127\.0\.0\.1:(\d+) /m,
  );
  async function connect(): Promise<Duplex> {
    const socket = net.connect(Number((await ready)[1]), '127.0.0.1');
    await once(socket, 'connect');
    return socket;
  }
  return { connect, close: stop };
}

/** `kubectl proxy` dials a WebSocket directly, whatever HTTP proxy is set. `kubectl port-forward` obeys it. */
export function portForward(api: ApiServer, pod: ProxyPod): PortForward {
  return api.destination.behindProxy ? overKubectl(api, pod) : overWebSocket(api, pod);
}
