import { Command, Event, arena } from './batch.js';
import { type EventHandler, engine, signal, sources, submit } from './engine.js';
import type { Endpoint } from './packet.js';

export interface UdpReceiver {
  /** A connected socket gives runs. On a bound one, `count` is always 1. */
  onPacket(bytes: Buffer, start: number, end: number, tos: number, count: number): void;
  /** The peer cannot be reached, or `onPacket` threw. */
  onError(error: Error): void;
}

export class UdpSocket implements EventHandler {
  /** On a bound socket, during `onPacket`: names the packet's source until `forget`. */
  sender = 0;
  private closed = false;

  private constructor(
    private readonly id: number,
    private readonly receiver: UdpReceiver,
  ) {
    sources.add(id, this);
  }

  /** The kernel then gives the socket only what `remote` sends. */
  static connect(remote: Endpoint, receiver: UdpReceiver): UdpSocket {
    return new UdpSocket(engine().openUdp(remote.address, remote.port, true), receiver);
  }

  static bind(local: Endpoint, receiver: UdpReceiver): UdpSocket {
    return new UdpSocket(engine().openUdp(local.address, local.port, false), receiver);
  }

  get local(): Endpoint {
    return engine().localAddress(this.id);
  }

  send(bytes: Buffer, start: number, end: number, tos: number): void {
    this.sendTo(0, bytes, start, end, tos);
  }

  sendTo(sender: number, bytes: Buffer, start: number, end: number, tos: number): void {
    if (!this.closed) submit(Command.Send, this.id, tos, sender, bytes, start, end);
  }

  forget(sender: number): void {
    if (!this.closed) engine().forgetSender(this.id, sender);
  }

  /** What has been sent still goes out. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    signal(Command.CloseSource, this.id);
    sources.remove(this.id);
  }

  onEvent(event: Event, a: number, start: number, end: number): void {
    if (event === Event.Run)
      return this.receiver.onPacket(arena, start, end, a & 0xff, (end - start) / (a >> 8));
    if (event === Event.SocketError)
      return this.receiver.onError(new Error(arena.toString('utf8', start, end)));
    this.sender = a >> 8;
    this.receiver.onPacket(arena, start, end, a & 0xff, 1);
  }

  onException(error: Error): void {
    this.receiver.onError(error);
  }
}
