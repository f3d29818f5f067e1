/**
 * Counts a worker's TCP sockets, and limits the file descriptors held by "strangers": connections that have
 * not been granted a tunnel, whether silent, in their handshake, or closing. At the limit the oldest is
 * closed, so clients that stall cannot keep out those that finish in a few round trips.
 */
import type { Socket } from 'node:net';
import { addon } from '../../io/addon.js';
import { limitCounter } from '../../telemetry/counters.js';

export interface DescriptorAllowance {
  /** How many sockets of strangers one worker may hold. */
  readonly strangers: number;
  /** The descriptors from this number up are kept for the admin API and for reloads. */
  readonly ceiling: number;
}

const evictions = limitCounter('unauthenticated_descriptors');

export class AcceptedSockets {
  /** Oldest first. */
  private readonly strangers = new Set<Socket>();

  /** `probe` is any open descriptor. It is duplicated to find the lowest free number. */
  constructor(
    private readonly allowance: DescriptorAllowance,
    private readonly probe: number,
    private readonly count: (change: 1 | -1) => void,
  ) {}

  /** At the limit, closes the oldest stranger, which may be this socket. */
  add(socket: Socket): void {
    this.strangers.add(socket);
    this.count(1);
    socket.once('close', () => {
      this.strangers.delete(socket);
      this.count(-1);
    });
    if (this.strangers.size <= this.allowance.strangers && this.lowestFree() < this.allowance.ceiling) return;
    const [oldest = socket] = this.strangers;
    evictions.add();
    this.strangers.delete(oldest);
    oldest.destroy();
  }

  trust(socket: Socket): void {
    this.strangers.delete(socket);
  }

  /** The kernel hands out the lowest free number, so every descriptor below it is in use, by any thread. */
  private lowestFree(): number {
    try {
      const fd = addon.duplicateFd(this.probe);
      addon.closeFd(fd);
      return fd;
    } catch {
      return Infinity;
    }
  }
}
