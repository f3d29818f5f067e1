/**
 * Starts the worker threads and replaces one that dies. Runs on the main thread, which keeps the listening
 * sockets open so that a replacement gets the same ones.
 *
 * Call `start` once, `reconfigure` for each change, and at the end `setDraining` and `stop`.
 */
import { Worker } from 'node:worker_threads';
import type { DescriptorAllowance } from '../../../http/tcp/accepted-sockets.js';
import { MemoryLedger } from '../../../memory/ledger.js';
import { ConnectionCounts } from '../../../telemetry/connection-counts.js';
import { CounterTotals } from '../../../telemetry/counter-totals.js';
import { counter } from '../../../telemetry/counters.js';
import type { Log } from '../../../telemetry/log.js';
import { TunnelCounters } from '../../../telemetry/tunnel-counters.js';
import type { ToMain, ToWorker, WorkerConfig, WorkerStart } from '../../messages.js';
import { Outbox } from '../../outbox.js';
import type { ListenSockets } from './listen-sockets.js';

/** The packet path allocates next to nothing, and V8's default would cost each worker up to 48 MiB. */
const YOUNG_GENERATION_MB = 6;
/** A worker that keeps dying is restarted ever more slowly; one that lived this long starts afresh. */
const STABLE_AFTER_MS = 10_000;
const FIRST_RESTART_MS = 50;
const SLOWEST_RESTART_MS = 5000;
/** Time to tell every client that its connection is closed. */
const STOP_TIMEOUT_MS = 3000;
/** A worker that answers nothing for this long is stuck, and must not hold up a revocation any longer. */
const CONFIRM_TIMEOUT_MS = 20_000;

const restarts = counter('masque_worker_restarts_total');

/** One worker thread. What is posted after its exit is dropped, and never reaches its replacement. */
export interface WorkerHandle {
  readonly index: number;
  post(message: ToWorker): void;
}

export interface WorkerEvents {
  onReady(worker: WorkerHandle): void;
  onMessage(worker: WorkerHandle, message: Exclude<ToMain, { type: 'ready' | 'configured' }>): void;
  /** Follows its last message. */
  onExit(worker: WorkerHandle): void;
}

interface WorkerThread {
  readonly thread: Worker;
  readonly handle: WorkerHandle;
  readonly exited: Promise<unknown>;
  ready: boolean;
  /** Takes its answer to the configuration that it was last sent. */
  onConfigured?: (error?: string) => void;
}

export class Supervisor {
  readonly tunnelCounters = new TunnelCounters();
  readonly connectionCounts: ConnectionCounts;
  readonly memoryLedger: MemoryLedger;
  readonly totals = new CounterTotals();
  private readonly workers = new Map<number, WorkerThread>();
  private events?: WorkerEvents;
  private accepting = true;
  private draining = false;
  private stopping = false;

  constructor(
    private readonly sockets: ListenSockets & { readonly resetKey: Uint8Array },
    private readonly descriptors: DescriptorAllowance,
    private config: WorkerConfig,
    private readonly log: Log,
    private readonly entry = new URL('../../worker/main.js', import.meta.url),
  ) {
    this.connectionCounts = ConnectionCounts.create(sockets.quic.length);
    this.memoryLedger = MemoryLedger.create(sockets.quic.length);
  }

  get count(): number {
    return this.sockets.quic.length;
  }

  get running(): number {
    return [...this.workers.values()].filter((worker) => worker.ready).length;
  }

  /** The time in which a worker has not been waiting. It is read from outside, so a worker that is stuck shows. */
  busySeconds(index: number): number {
    const worker = this.workers.get(index);
    return worker?.ready ? worker.thread.performance.eventLoopUtilization().active / 1000 : 0;
  }

  /** Rejects if a worker dies before it is ready. */
  async start(events: WorkerEvents): Promise<void> {
    this.events = events;
    await Promise.all(this.sockets.quic.map((_, index) => this.spawn(index, FIRST_RESTART_MS)));
  }

  /** To whichever worker has that index now. */
  post(index: number, message: ToWorker): void {
    this.workers.get(index)?.handle.post(message);
  }

  /**
   * Resolves when no worker runs the previous configuration. If one refuses this one, all go back to the
   * previous one and it rejects. Calls must not overlap.
   */
  async reconfigure(config: WorkerConfig): Promise<void> {
    const previous = this.config;
    const refusal = await this.distribute(config);
    if (refusal === undefined) return;
    await this.distribute(previous);
    throw new Error(refusal);
  }

  /** Whether the workers take new TCP connections. The kernel steers new QUIC connections. */
  setAccepting(accepting: boolean): void {
    this.accepting = accepting;
    this.broadcast({ type: 'accept', on: accepting });
  }

  setDraining(draining: boolean): void {
    this.draining = draining;
    this.broadcast({ type: 'drain', on: draining });
  }

  async stop(): Promise<void> {
    this.stopping = true;
    this.broadcast({ type: 'stop' });
    const workers = [...this.workers.values()];
    const timer = setTimeout(() => workers.forEach(({ thread }) => void thread.terminate()), STOP_TIMEOUT_MS);
    await Promise.all(workers.map((worker) => worker.exited));
    clearTimeout(timer);
  }

  broadcast(message: ToWorker): void {
    for (const index of this.workers.keys()) this.post(index, message);
  }

  /**
   * Sends `config` to every worker, and returns the first error. A worker that dies reports none:
   * its replacement starts with `config`.
   */
  private async distribute(config: WorkerConfig): Promise<string | undefined> {
    this.config = config;
    const answers = [...this.workers].map(async ([index, worker]) => {
      const answer = new Promise<string | undefined>((resolve) => (worker.onConfigured = resolve));
      const timer = setTimeout(() => void worker.thread.terminate(), CONFIRM_TIMEOUT_MS);
      this.post(index, { type: 'config', config });
      const error = await answer;
      clearTimeout(timer);
      return error && `worker ${index} cannot use it: ${error}`;
    });
    return (await Promise.all(answers)).find((error) => error !== undefined);
  }

  private createThread(index: number): Worker {
    const workerData: WorkerStart = {
      index,
      count: this.count,
      quicSocket: this.sockets.quic[index]!,
      tcpListener: this.sockets.tcp[index]!,
      accepting: this.accepting,
      descriptors: this.descriptors,
      secret: this.sockets.resetKey,
      tunnelCounters: this.tunnelCounters.memory,
      connectionCounts: this.connectionCounts.memory,
      memoryLedger: this.memoryLedger.memory,
      config: this.config,
    };
    const resourceLimits = { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB };
    return new Worker(this.entry, { workerData, resourceLimits, name: `worker ${index}` });
  }

  /** Resolves once the worker is ready. From then on its death brings a replacement, after `delay`. */
  private spawn(index: number, delay: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const thread = this.createThread(index);
      const handle: WorkerHandle = { index, post: new Outbox<ToWorker>(thread).post };
      const worker: WorkerThread = {
        thread,
        handle,
        ready: false,
        exited: new Promise((done) => thread.once('exit', done)),
      };
      const startedAt = performance.now();
      let failure: unknown;
      this.workers.set(index, worker);
      if (this.draining) handle.post({ type: 'drain', on: true });

      thread.on('error', (error) => (failure = error));
      const onMessage = (message: ToMain): void => {
        if (message.type === 'configured') return worker.onConfigured?.(message.error);
        if (message.type !== 'ready') return this.events?.onMessage(handle, message);
        worker.ready = true;
        this.totals.attach(index, message);
        this.events?.onReady(handle);
        resolve();
      };
      thread.on('message', (messages: ToMain[]) => messages.forEach(onMessage));
      thread.on('exit', (code) => {
        this.workers.delete(index);
        worker.onConfigured?.();
        this.totals.retire(index);
        this.connectionCounts.reset(index);
        this.memoryLedger.reset(index);
        this.events?.onExit(handle);
        failure ??= new Error(`worker ${index} exited with code ${code}`);
        if (!worker.ready) return reject(failure);
        this.replace(
          index,
          failure,
          performance.now() - startedAt > STABLE_AFTER_MS ? FIRST_RESTART_MS : delay,
        );
      });
    });
  }

  private replace(index: number, failure: unknown, delay: number): void {
    if (this.stopping) return;
    this.log.error({ worker: index, err: failure }, 'a worker died and is being replaced');
    restarts.add();
    const next = Math.min(2 * delay, SLOWEST_RESTART_MS);
    setTimeout(() => {
      if (!this.stopping) this.spawn(index, next).catch((error) => this.replace(index, error, next));
    }, delay).unref();
  }
}
