/** Refuses new tunnels while the process still has the room to serve those that it has. */
import fs from 'node:fs';
import { MEMORY_SHARE } from '../../../memory/budget.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { unavailable } from '../requests/refusal.js';
import { HOLDING_MULTIPLE } from './port-shares.js';

/** For the admin API, for reloads, and to accept a connection and say 503 on it. */
export const RESERVED_DESCRIPTORS = 64;
/** Reading the resident size costs a system call, and it cannot move far in this time. */
const SAMPLE_MS = 50;
/** Reclaiming pauses every thread, so it is rare however many requests are refused. */
export const RECLAIM_MS = 15_000;

const memoryRefusals = limitCounter('memory');
const descriptorRefusals = limitCounter('file_descriptors');
const identityRefusals = limitCounter('identity_descriptors');

export function openDescriptors(): number {
  // Since Linux 6.2 the size is the count, which spares listing them all.
  return fs.statSync('/proc/self/fd').size || fs.readdirSync('/proc/self/fd').length;
}

export class Pressure {
  private used = 0;
  private sampledAt = -Infinity;
  private reclaimedAt = -Infinity;

  /** `descriptors` is how many are free for connections, tunnels and lookups. `usedBytes` counts socket buffers too. */
  constructor(
    public memoryLimit: number,
    public descriptors: number,
    private readonly reclaim: () => void,
    private readonly usedBytes: () => number,
  ) {}

  /** Throws `Refused` if an identity that has `held` of the descriptors in use must leave the rest to others. */
  checkShare(descriptorsInUse: number, held: number): void {
    if (held < HOLDING_MULTIPLE * (this.descriptors - RESERVED_DESCRIPTORS - descriptorsInUse)) return;
    identityRefusals.add();
    throw unavailable("this identity has used its share of the proxy's file descriptors");
  }

  /** Throws `Refused`. */
  check(descriptorsInUse: number, now = performance.now()): void {
    if (descriptorsInUse + RESERVED_DESCRIPTORS >= this.descriptors) {
      descriptorRefusals.add();
      throw unavailable('the proxy is near its limit on file descriptors');
    }
    if (now - this.sampledAt >= SAMPLE_MS) [this.used, this.sampledAt] = [this.usedBytes(), now];
    if (this.used > this.memoryLimit * MEMORY_SHARE) {
      memoryRefusals.add();
      if (now - this.reclaimedAt >= RECLAIM_MS) {
        this.reclaimedAt = now;
        this.reclaim();
      }
      throw unavailable('the proxy is near its limit on memory');
    }
  }
}
