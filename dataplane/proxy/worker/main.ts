/**
 * The entry of a worker thread, which serves clients' connections and forwards their packets. It grants nothing:
 * forwarding.ts sends each request to the main thread, and open-tunnel.ts opens what the answer allows.
 *
 * It starts its listeners, posts `ready`, and then follows the main thread's messages until `stop`. An exception
 * that nothing catches ends it, and the supervisor starts another.
 */
import { parentPort, workerData } from 'node:worker_threads';
import { Http3Listener } from '../../http/h3/server.js';
import type { ListenerOptions } from '../../http/listener-options.js';
import { AcceptedSockets } from '../../http/tcp/accepted-sockets.js';
import { TlsListener } from '../../http/tcp/tls-listener.js';
import { threadEngine } from '../../io/engine.js';
import { reclaimMemory } from '../../io/reclaim.js';
import { ConnectionCounts } from '../../telemetry/connection-counts.js';
import { counterMemory, describeCounters } from '../../telemetry/counters.js';
import type { ToMain, ToWorker, TunnelChange, WorkerConfig, WorkerStart } from '../messages.js';
import { Outbox } from '../outbox.js';
import { inSlices } from '../time-slices.js';
import { Forwarding } from './forwarding.js';

/** One timer looks after every idle tunnel and connection. */
const SWEEP_MS = 1000;
/** For the last frames of TCP connections to be written. */
const LINGER_MS = 50;

const start: WorkerStart = workerData;
const { post } = new Outbox<ToMain>(parentPort!);
const listenerOptions = ({ tls, spec, quicLb }: WorkerConfig): ListenerOptions => ({
  tls,
  limits: spec.limits,
  proxyProtocolFrom: spec.loadBalancer.proxyProtocolFrom,
  quicLb,
});

const engine = threadEngine();
engine.setOffload(start.config.spec.offload);
const forwarding = new Forwarding(start, post);
const counts = new ConnectionCounts(start.connectionCounts);
const sockets = new AcceptedSockets(start.descriptors, start.tcpListener, (change) =>
  counts.add(start.index, 'sockets', change),
);
const tlsListener = new TlsListener(start.tcpListener, listenerOptions(start.config), forwarding, sockets);
const { quicSocket: fd, index, count, secret } = start;
const listeners = [
  new Http3Listener(engine, { fd, index, count, secret }, listenerOptions(start.config), forwarding),
  tlsListener,
];
tlsListener.setAccepting(start.accepting);
forwarding.onTrusted = (connection) => tlsListener.trust(connection);

const backlog = new Set<TunnelChange>();
let applying = false;

async function applyInSlices(changes: TunnelChange[]): Promise<void> {
  for (const change of changes) backlog.add(change);
  if (applying) return;
  applying = true;
  // A Set's iterator also reaches what is added meanwhile.
  await inSlices(backlog, (change) => {
    backlog.delete(change);
    handle(change);
  });
  applying = false;
}

function configure(config: WorkerConfig): void {
  try {
    for (const listener of listeners) listener.reconfigure(listenerOptions(config));
    engine.setOffload(config.spec.offload);
    forwarding.reconfigure(config.spec);
    post({ type: 'configured' });
  } catch (error) {
    post({ type: 'configured', error: String(error) });
  }
}

function handle(message: ToWorker): void {
  switch (message.type) {
    case 'granted':
      return forwarding.onGranted(message.request, message.grant);
    case 'refused':
      return forwarding.onRefused(message.request, message.refusal);
    case 'answered':
      return forwarding.onAnswered(message.request, message.head, message.content);
    case 'close':
      return forwarding.tunnels.get(message.tunnel)?.close(message.reason, 'cancelled');
    case 'regrant':
      return forwarding.tunnels.get(message.tunnel)?.regrant(message.priority, message.bandwidth);
    case 'changes':
      return void applyInSlices(message.changes);
    case 'ip':
      return forwarding.ip.handle(message.message);
    case 'config':
      return configure(message.config);
    case 'policy':
      return forwarding.policy.update(message.update);
    case 'survey':
      return void forwarding.paths.survey(message.survey);
    case 'trace':
      return message.order ? forwarding.recorder.start(message.order) : forwarding.recorder.stop();
    case 'reclaim':
      return reclaimMemory();
    case 'drain':
      return forwarding.connections.drain(message.on);
    case 'accept':
      return tlsListener.setAccepting(message.on);
    case 'stop':
      forwarding.connections.closeAll();
      forwarding.ip.close();
      listeners.forEach((listener) => listener.close());
      setTimeout(() => process.exit(), LINGER_MS);
  }
}

parentPort!.on('message', (messages: ToWorker[]) => {
  messages.forEach(handle);
  engine.keepUp();
});
setInterval(() => forwarding.sweep(SWEEP_MS), SWEEP_MS);
post({ type: 'ready', counters: counterMemory, descriptions: describeCounters() });
