import { dropCounter } from '../telemetry/counters.js';
import { Command, Event, arena } from './batch.js';
import { type EventHandler, engine, signal, sources, submit } from './engine.js';
import type { PacketReceiver } from './packet.js';

const failed = dropCounter('to_client', 'internal_error');

export interface TunReceiver extends PacketReceiver {
  /** The device has been removed, or `onPacket` threw. */
  onError?(error: Error): void;
}

/** One thread's queue of a TUN device. Its packets are whole IP packets, so `tos` is always 0. */
export class TunQueue implements EventHandler {
  private readonly id: number;
  private readonly mailbox: number;
  private closed = false;

  /** The caller keeps `fd`. */
  constructor(
    fd: number,
    private readonly receiver: TunReceiver,
    worker = 0,
  ) {
    [this.id, this.mailbox] = engine().attachTun(fd, worker);
    sources.add(this.id, this);
  }

  send(bytes: Buffer, start: number, end: number): void {
    if (!this.closed) submit(Command.Send, this.id, 0, 0, bytes, start, end);
  }

  /** Makes the packet arrive at another worker's queue. */
  handOff(worker: number, bytes: Buffer, start: number, end: number): void {
    submit(Command.HandOff, 0, worker, 0, bytes, start, end);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    signal(Command.CloseSource, this.id);
    signal(Command.CloseSource, this.mailbox);
    sources.remove(this.id);
  }

  onEvent(event: Event, _a: number, start: number, end: number): void {
    if (event === Event.Packet) this.receiver.onPacket(arena, start, end, 0);
    else this.receiver.onError?.(new Error(`the TUN device failed: ${arena.toString('utf8', start, end)}`));
  }

  /** The device serves every IP tunnel, so only the packet is lost. */
  onException(error: Error): void {
    failed.add();
    this.receiver.onError?.(error);
  }
}
