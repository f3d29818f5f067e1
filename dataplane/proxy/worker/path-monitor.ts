/**
 * Watches the paths of one worker's connections. Every `SAMPLE_SWEEPS` it samples each connection that has
 * carried anything, for the histograms. `survey` compares a fresh reading with the sample before last, so the
 * shares and rates in a listing are of the last 5 to 10 seconds.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { PathReading } from '../../io/path-reading.js';
import { Histogram } from '../../telemetry/histogram.js';
import type { ConnectionReport, ToMain } from '../messages.js';
import { inSlices } from '../time-slices.js';
import type { ConnectionTable, PathSample, WorkerConnection } from './connection-table.js';
import { limitingFactor } from './limiting-factor.js';

const SAMPLE_SWEEPS = 5;
/** Connections that a survey reads and posts before it lets packets through again: about a millisecond's work. */
const SURVEY_BATCH = 50;
/** Among fewer packets, one loss would look like a bad path. */
const LEAST_PACKETS = 20;

const RTT_BOUNDS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 1, 2.5];
const LOSS_BOUNDS = [0, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5];

const lossHistogram = (version: string, direction: string): Histogram =>
  new Histogram('masque_client_loss_ratio', { http_version: version, direction }, LOSS_BOUNDS);
const histogramsOf = (version: string) => ({
  rtt: new Histogram('masque_client_rtt_seconds', { http_version: version }, RTT_BOUNDS),
  loss: lossHistogram(version, 'to_client'),
});
const HISTOGRAMS = { '3': histogramsOf('3'), '2': histogramsOf('2'), '1.1': histogramsOf('1.1') };
const lossFromClient = lossHistogram('3', 'to_target');

function sampleOf({ load }: WorkerConnection, path: PathReading): PathSample {
  const {
    sentPackets: sent,
    lostPackets: lost,
    receivedPackets: received = 0,
    missingPackets: missing = 0,
  } = path;
  const { bytesToTarget, bytesToClient, packetsToClient, overBandwidth, tooLarge } = load;
  const at = performance.now();
  return {
    at,
    sent,
    lost,
    received,
    missing,
    bytesToTarget,
    bytesToClient,
    packetsToClient,
    overBandwidth,
    tooLarge,
  };
}

/** Without a sample, the change since the connection began. */
function change(record: WorkerConnection, from: PathSample | undefined, to: PathSample) {
  // A late packet fills a gap, so `missing` can fall.
  const growth = (count: keyof PathSample): number => Math.max(0, to[count] - (from?.[count] ?? 0));
  return {
    growth,
    ms: to.at - (from?.at ?? record.openedAt),
    toClient: { lost: growth('lost'), of: growth('sent') },
    fromClient: { lost: growth('missing'), of: growth('missing') + growth('received') },
  };
}

const share = ({ lost, of }: { lost: number; of: number }): number => Math.min(1, lost / Math.max(1, of));
const rounded = (value: number): number => Math.round(value * 100) / 100;

export class PathMonitor {
  private sweeps = 0;
  private utilization = performance.eventLoopUtilization();
  /** The share of the last sweep's time in which this worker was not waiting. */
  private workerLoad = 0;

  constructor(
    private readonly connections: ConnectionTable,
    private readonly post: (message: ToMain) => void,
  ) {}

  /** Call it every second. */
  sweep(): void {
    const utilization = performance.eventLoopUtilization();
    this.workerLoad = performance.eventLoopUtilization(utilization, this.utilization).utilization;
    this.utilization = utilization;
    if (++this.sweeps % SAMPLE_SWEEPS === 0)
      void inSlices(this.connections.values(), (record) => this.sample(record));
  }

  async survey(survey: number): Promise<void> {
    let connections: ConnectionReport[] = [];
    for (const record of [...this.connections.values()]) {
      const path = record.connection.path();
      if (!path || connections.push(this.report(record, path)) < SURVEY_BATCH) continue;
      this.post({ type: 'surveyed', survey, connections, done: false });
      connections = [];
      // A thread that never rests uses up its share of a busy core, and then waits while packets do.
      await sleep(1);
    }
    this.post({ type: 'surveyed', survey, connections, done: true });
  }

  private sample(record: WorkerConnection): void {
    const { load, lastSample, connection } = record;
    const silent =
      load.bytesToTarget === (lastSample?.bytesToTarget ?? 0) &&
      load.bytesToClient === (lastSample?.bytesToClient ?? 0) &&
      load.overBandwidth + load.tooLarge ===
        (lastSample ? lastSample.overBandwidth + lastSample.tooLarge : 0);
    record.earlierSample = lastSample;
    if (silent && lastSample) lastSample.at = performance.now();
    const path = silent ? undefined : connection.path();
    if (!path) return;
    record.lastSample = sampleOf(record, path);
    const { toClient, fromClient } = change(record, lastSample, record.lastSample);
    const { rtt, loss } = HISTOGRAMS[connection.version];
    rtt.observe(path.rttMs / 1000);
    if (toClient.of >= LEAST_PACKETS) loss.observe(share(toClient));
    if (fromClient.of >= LEAST_PACKETS) lossFromClient.observe(share(fromClient));
  }

  private report(record: WorkerConnection, path: PathReading): ConnectionReport {
    const { version, scheduler } = record.connection;
    const { growth, ms, toClient, fromClient } = change(record, record.earlierSample, sampleOf(record, path));
    const queueDelayMs = Math.max(0, path.rttMs - path.minRttMs);
    const bitsPerSecond = (bytes: number): number => Math.round((8000 * bytes) / Math.max(ms, 1));
    const limitedBy = limitingFactor({
      bytes: growth('bytesToTarget') + growth('bytesToClient'),
      overBandwidth: growth('overBandwidth'),
      tooLarge: growth('tooLarge'),
      packetsToClient: growth('packetsToClient'),
      workerLoad: this.workerLoad,
      queueDelayMs,
      losses: [toClient, fromClient],
      clientIsFull: path.peerIsFull,
      backlogged: scheduler.backlogged,
    });
    return {
      id: record.id,
      identities: [...record.identities],
      remote: path.remote,
      openedAt: performance.timeOrigin + record.openedAt,
      httpVersion: version,
      tunnels: record.tunnels,
      rttMs: rounded(path.rttMs),
      minRttMs: rounded(path.minRttMs),
      queueDelayMs: rounded(queueDelayMs),
      sentPackets: path.sentPackets,
      lostPackets: path.lostPackets,
      lossPercent: rounded(100 * share(toClient)),
      receivedPackets: path.receivedPackets,
      lostFromClient: path.missingPackets,
      lossFromClientPercent: version === '3' ? rounded(100 * share(fromClient)) : undefined,
      outOfOrderPackets: path.outOfOrderPackets,
      pathMtu: path.mtu,
      tooLargePackets: record.load.tooLarge,
      windowBytes: path.windowBytes,
      queuedBytes: scheduler.queuedBytes,
      bitsPerSecondToTarget: bitsPerSecond(growth('bytesToTarget')),
      bitsPerSecondToClient: bitsPerSecond(growth('bytesToClient')),
      limitedBy,
    };
  }
}
