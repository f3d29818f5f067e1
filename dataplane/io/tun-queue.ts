import { Command, Event } from '../native/boundary.js';
import { dropCounter } from '../telemetry/counters.js';
import type { PacketReceiver } from '../wire/packet.js';
import type { Engine, EventHandler, SourceEvent } from './engine.js';
import { systemError } from './error-code.js';

const failed = dropCounter('to_client', 'internal_error');

export interface TunReceiver extends PacketReceiver {
  /** The device has been removed, or `onPacket` threw. */
  onError?(error: Error): void;
}

/** One thread's queue of a TUN device. Its packets are whole IP packets, so `tos` is always 0. */
export class TunQueue implements EventHandler<SourceEvent> {
  private readonly id: number;
  private readonly mailbox: number;
  private closed = false;

  /** The caller keeps `fd`. */
  constructor(
    private readonly engine: Engine,
    fd: number,
    private readonly receiver: TunReceiver,
    worker = 0,
  ) {
    [this.id, this.mailbox] = this.engine.native.attachTun(fd, worker);
    this.engine.sources.add(this.id, this);
  }

  send(bytes: Buffer, start: number, end: number): void {
    if (!this.closed) this.engine.submit(Command.Send, this.id, 0, 0, bytes, start, end);
  }

  /** Makes the packet arrive at another worker's queue. */
  handOff(worker: number, bytes: Buffer, start: number, end: number): void {
    this.engine.submit(Command.HandOff, 0, worker, 0, bytes, start, end);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.engine.signal(Command.CloseSource, this.id);
    this.engine.signal(Command.CloseSource, this.mailbox);
    this.engine.sources.remove(this.id);
  }

  onEvent(event: SourceEvent, a: number, start: number, end: number): void {
    if (event === Event.Packet) this.receiver.onPacket(this.engine.arena, start, end, 0);
    else
      this.receiver.onError?.(
        systemError(a, `the TUN device failed: ${this.engine.arena.toString('utf8', start, end)}`),
      );
  }

  /** The device serves every IP tunnel, so only the packet is lost. */
  onException(error: Error): void {
    failed.add();
    this.receiver.onError?.(error);
  }
}
