import type { Link } from '../scheduler/scheduler.js';
import type { QuicClientOptions, QuicPeer } from './addon.js';
import {
  CREDIT,
  Command,
  Event,
  LINK_WIDTH,
  MAX_DATAGRAM,
  MAX_HEAD,
  WAITING,
  YIELDING_CREDIT,
  arena,
  links,
} from './batch.js';
import {
  type EventHandler,
  commit,
  connections,
  engine,
  flushSoon,
  reserve,
  signal,
  submit,
} from './engine.js';
import type { Endpoint } from './packet.js';

/** In the order of `Ending` in native/src/quic/connection.rs. */
const ENDINGS = ['clean', 'unreachable', 'certificate', 'protocol', 'internal'] as const;
export type Ending = (typeof ENDINGS)[number];

/** What a datagram costs beside its payload, so that tiny ones cannot overrun the credit. */
const DATAGRAM_OVERHEAD = 32;
const MAX_WRITE = 128 * 1024;

/** How many payloads of `size` bytes may go for `credit`, which only the last of them overruns. */
export function datagramsFitting(credit: number, size: number): number {
  return Math.ceil(credit / (MAX_HEAD + size + DATAGRAM_OVERHEAD));
}

/** Bytes are lent for the call. */
export interface QuicHandler {
  onDatagram(bytes: Buffer, start: number, end: number): void;
  onStreamData(stream: number, bytes: Buffer, start: number, end: number): void;
  onStreamEnd(stream: number): void;
  /** RESET_STREAM or STOP_SENDING. */
  onStreamAbort(stream: number, code: number, side: 'receiving' | 'sending'): void;
  onStreamWritable(stream: number, writable: boolean): void;
  onStreamsAvailable(): void;
  onCredit(): void;
  /** Not called after our own `close`. */
  onClosed(ending: Ending, reason: string): void;
  onException(error: Error): void;
}

export interface HeadWriter {
  /** Writes what precedes a payload in a QUIC datagram, and returns where that ends. */
  writeDatagramHead(out: Buffer, at: number, context: number, tos: number): number;
}

export interface Dialling {
  onConnected(): QuicHandler;
  onFailed(ending: Ending, reason: string): void;
}

export class QuicConnection implements EventHandler, Link {
  handler?: QuicHandler;
  closed = false;
  private readonly row: number;

  constructor(
    private readonly id: number,
    private readonly dialling?: Dialling,
  ) {
    this.row = id * LINK_WIDTH;
    connections.add(id, this);
  }

  static dial(remote: Endpoint, options: QuicClientOptions, dialling: Dialling): QuicConnection {
    const connection = new QuicConnection(
      engine().connectQuic(remote.address, remote.port, options),
      dialling,
    );
    flushSoon();
    return connection;
  }

  peer(): QuicPeer {
    return engine().peer(this.id);
  }

  credit(yielding: boolean): number {
    if (this.closed) return 0;
    const credit = links[this.row + (yielding ? YIELDING_CREDIT : CREDIT)]!;
    if (credit <= 0) links[this.row + WAITING] = yielding ? 2 : 1;
    return credit;
  }

  /** 0 if the peer takes no datagrams. */
  get maxDatagram(): number {
    return links[this.row + MAX_DATAGRAM]!;
  }

  sendDatagram(
    head: HeadWriter,
    context: number,
    tos: number,
    bytes: Buffer,
    start: number,
    end: number,
    count = 1,
  ): void {
    if (this.closed) return;
    const headStart = reserve(MAX_HEAD + (bytes === arena ? 0 : end - start));
    const headEnd = head.writeDatagramHead(arena, headStart, context, tos);
    commit(headEnd);
    submit(Command.Datagram, this.id, headStart, (count << 8) | (headEnd - headStart), bytes, start, end);
    this.spend(count * (headEnd - headStart + DATAGRAM_OVERHEAD) + end - start);
  }

  /** Undefined until the peer allows another. */
  openStream(): number | undefined {
    return this.closed ? undefined : (engine().openStream(this.id) ?? undefined);
  }

  write(stream: number, bytes: Buffer, start: number, end: number): void {
    if (this.closed) return;
    for (let at = start; at < end; at += MAX_WRITE) {
      submit(Command.StreamWrite, this.id, stream, 0, bytes, at, Math.min(at + MAX_WRITE, end));
    }
    this.spend(end - start);
  }

  finish(stream: number): void {
    if (!this.closed) signal(Command.StreamFinish, this.id, stream);
  }

  reset(stream: number, code: number): void {
    if (!this.closed) signal(Command.StreamReset, this.id, stream, code);
  }

  stop(stream: number, code: number): void {
    if (!this.closed) signal(Command.StreamStop, this.id, stream, code);
  }

  setPaused(stream: number, paused: boolean): void {
    if (!this.closed) signal(Command.StreamPause, this.id, stream, Number(paused));
  }

  /** Lets the peer have megabytes on their way to us, in place of the little that a stranger may. */
  trust(): void {
    if (!this.closed) signal(Command.Trust, this.id);
  }

  close(code: number, reason = ''): void {
    if (this.closed) return;
    const text = Buffer.from(reason.slice(0, 256));
    submit(Command.CloseConnection, this.id, 0, code, text, 0, text.length);
    this.release();
  }

  onEvent(event: Event, a: number, start: number, end: number): void {
    const handler = this.handler;
    switch (event) {
      case Event.Datagram:
        return handler?.onDatagram(arena, start, end);
      case Event.Credit:
        return handler?.onCredit();
      case Event.StreamData:
        return handler?.onStreamData(a, arena, start, end);
      case Event.StreamEnd:
        return handler?.onStreamEnd(a);
      case Event.StreamReset:
      case Event.StreamStopped:
        return handler?.onStreamAbort(a, start, event === Event.StreamReset ? 'receiving' : 'sending');
      case Event.StreamBlocked:
      case Event.StreamWritable:
        return handler?.onStreamWritable(a, event === Event.StreamWritable);
      case Event.StreamsAvailable:
        return handler?.onStreamsAvailable();
      case Event.Connected:
        this.handler = this.dialling?.onConnected();
        return;
      case Event.Closed:
        this.release();
        return this.reportEnd(ENDINGS[a]!, arena.toString('utf8', start, end));
    }
  }

  onException(error: Error): void {
    if (this.handler) return this.handler.onException(error);
    this.close(0);
    this.reportEnd('internal', error.message);
  }

  private reportEnd(ending: Ending, reason: string): void {
    if (this.handler) this.handler.onClosed(ending, reason);
    else this.dialling?.onFailed(ending, reason);
  }

  private spend(bytes: number): void {
    links[this.row + CREDIT]! -= bytes;
    links[this.row + YIELDING_CREDIT]! -= bytes;
  }

  private release(): void {
    this.closed = true;
    connections.remove(this.id);
  }
}
