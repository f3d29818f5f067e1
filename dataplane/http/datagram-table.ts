import { now } from '../io/clock.js';
import type { QuicConnection } from '../io/quic-connection.js';
import { dropCounter, limitCounter } from '../telemetry/counters.js';
import { readVarint, varintEnd } from '../wire/varint.js';

/** For each connection: more than the first flights of a few tunnels. Past it the oldest is dropped. */
export const MAX_EARLY_DATAGRAMS = 64;
/** Long enough for authentication and a slow DNS answer. */
const MAX_EARLY_MS = 5000;
/** The largest quarter stream ID is 2^60 - 1 (RFC 9297 section 2.1); compared by its first byte. */
const FIRST_BYTE_PAST_IDS = 0xd0;

const unclaimed = dropCounter('to_target', 'no_tunnel');
const tooManyEarly = limitCounter('early_datagrams');

interface EarlyDatagram {
  readonly id: number;
  readonly time: number;
  readonly bytes: Buffer;
}

export interface DatagramSink {
  /** The bytes after the id, lent for the call. */
  onQuicDatagram(id: number, bytes: Buffer, start: number, end: number): void;
  /** `settled` has become true. */
  onSettled(): void;
}

/**
 * Finds the tunnel of a QUIC datagram by its first integer: a quarter stream ID, or a flow ID of the method
 * CONNECT-UDP. Both kinds share this one table.
 */
export class DatagramTable {
  /** Whether both ends have HTTP/3 datagrams. */
  enabled = false;
  /** Whether the peer's SETTINGS have come, so that `enabled` is final. */
  settled = false;
  /** Undefined for an id whose tunnel is still being set up. */
  private readonly sinks = new Map<number, DatagramSink | undefined>();
  private early: EarlyDatagram[] = [];

  constructor(readonly quic: Pick<QuicConnection, 'maxDatagram' | 'sendDatagram'>) {}

  /** False, and nothing is reserved, if another tunnel has one of them. */
  reserve(ids: readonly number[]): boolean {
    if (ids.some((id) => this.sinks.has(id))) return false;
    for (const id of ids) this.sinks.set(id, undefined);
    return true;
  }

  /** Routes these ids to `sink`, starting with any datagrams that arrived before the tunnel was ready. */
  attach(ids: readonly number[], sink: DatagramSink): void {
    for (const id of ids) this.sinks.set(id, sink);
    for (const { id, bytes } of this.takeEarly(ids))
      this.sinks.get(id)?.onQuicDatagram(id, bytes, 0, bytes.length);
  }

  /**
   * Frees the ids, and drops their early datagrams so that the next tunnel to use them does not get those.
   */
  release(ids: readonly number[]): void {
    for (const id of ids) this.sinks.delete(id);
    unclaimed.add(this.takeEarly(ids).length);
  }

  settle(enabled: boolean): void {
    this.enabled = enabled;
    this.settled = true;
    for (const sink of this.sinks.values()) sink?.onSettled();
  }

  /** False if the datagram has no valid quarter stream ID, which is an error of the connection. */
  receive(bytes: Buffer, start: number, end: number): boolean {
    const idEnd = varintEnd(bytes, start, end);
    if (idEnd < 0 || bytes[start]! >= FIRST_BYTE_PAST_IDS) return false;
    const id = readVarint(bytes, start);
    const sink = this.sinks.get(id);
    if (sink) sink.onQuicDatagram(id, bytes, idEnd, end);
    else this.keepEarly(id, bytes.subarray(idEnd, end));
    return true;
  }

  private keepEarly(id: number, bytes: Buffer): void {
    if (this.early.length === MAX_EARLY_DATAGRAMS) {
      this.early.shift();
      tooManyEarly.add();
      unclaimed.add();
    }
    this.early.push({ id, time: now(), bytes: Buffer.from(bytes) });
  }

  /** Drops early datagrams whose request has not come in time. The owner calls it periodically. */
  tidy(): void {
    while (this.early[0] && now() - this.early[0].time > MAX_EARLY_MS) {
      this.early.shift();
      unclaimed.add();
    }
  }

  private takeEarly(ids: readonly number[]): EarlyDatagram[] {
    const taken = this.early.filter(({ id }) => ids.includes(id));
    if (taken.length > 0) this.early = this.early.filter(({ id }) => !ids.includes(id));
    return taken;
  }
}
