/** The entry of a forwarding thread. */
import { parentPort, workerData } from 'node:worker_threads';
import { Http3Listener } from '../http/h3/server.js';
import { TlsListener } from '../http/tls-listener.js';
import { threadEngine } from '../io/engine.js';
import { reclaimMemory } from '../reclaim.js';
import { counterMemory, describeCounters } from '../telemetry/counters.js';
import { Forwarding } from './forwarding.js';
import type { ToMain, ToWorker, WorkerStart } from './messages.js';

/** One timer looks after every idle tunnel and connection. */
const SWEEP_MS = 1000;
/** For the last frames of TCP connections to be written. */
const LINGER_MS = 50;

const start: WorkerStart = workerData;
const post = (message: ToMain): void => parentPort!.postMessage(message);

threadEngine().setOffload(start.config.spec.offload);
const forwarding = new Forwarding(start, post);
const listeners = [
  new Http3Listener(start, forwarding),
  new TlsListener(start.tcpListener, start.config, forwarding),
];

function handle(message: ToWorker): void {
  switch (message.type) {
    case 'granted':
      return forwarding.onGranted(message.request, message.grant);
    case 'refused':
      return forwarding.onRefused(message.request, message.refusal);
    case 'close':
      return forwarding.tunnels.get(message.tunnel)?.close(message.reason, 'cancelled');
    case 'regrant':
      return forwarding.tunnels.get(message.tunnel)?.regrant(message.priority, message.bandwidth);
    case 'ip':
      return forwarding.ip.handle(message.message);
    case 'config':
      threadEngine().setOffload(message.config.spec.offload);
      forwarding.reconfigure(message.config.spec);
      return listeners.forEach((listener) => listener.reconfigure(message.config));
    case 'reclaim':
      return reclaimMemory();
    case 'drain':
      return forwarding.connections.drain();
    case 'stop':
      forwarding.connections.closeAll();
      forwarding.ip.close();
      listeners.forEach((listener) => listener.close());
      setTimeout(() => process.exit(), LINGER_MS);
  }
}

// What a callback has left undone belongs to one connection, which times out. The others carry on.
process.on('uncaughtException', (error) => forwarding.onException(error));
parentPort!.on('message', handle);
setInterval(() => forwarding.sweep(SWEEP_MS), SWEEP_MS);
post({ type: 'ready', counters: counterMemory, descriptions: describeCounters() });
