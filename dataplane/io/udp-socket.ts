import { Command, Event } from '../native/boundary.js';
import type { Endpoint } from '../wire/packet.js';
import type { Engine, EventHandler, SourceEvent } from './engine.js';
import { systemError } from './error-code.js';

export interface UdpReceiver {
  /** A connected socket gives runs. On any other, `count` is always 1. */
  onPacket(bytes: Buffer, start: number, end: number, tos: number, count: number): void;
  /** The peer cannot be reached, or `onPacket` threw. */
  onError(error: Error): void;
}

export class UdpSocket implements EventHandler<SourceEvent> {
  /** On a bound socket, during `onPacket`: the number of the packet's sender, for `sendTo`, until `forget`. */
  sender = 0;
  private closed = false;

  private constructor(
    private readonly engine: Engine,
    private readonly id: number,
    private readonly receiver: UdpReceiver,
  ) {
    this.engine.sources.add(id, this);
  }

  /** The kernel then gives the socket only what `remote` sends. */
  static connect(engine: Engine, remote: Endpoint, receiver: UdpReceiver): UdpSocket {
    return new UdpSocket(engine, engine.native.openUdp(remote.address, remote.port, true), receiver);
  }

  static connectFrom(engine: Engine, local: Endpoint, remote: Endpoint, receiver: UdpReceiver): UdpSocket {
    const id = engine.native.openUdpFrom(local.address, local.port, remote.address, remote.port);
    return new UdpSocket(engine, id, receiver);
  }

  static bind(engine: Engine, local: Endpoint, receiver: UdpReceiver): UdpSocket {
    return new UdpSocket(engine, engine.native.openUdp(local.address, local.port, false), receiver);
  }

  /**
   * A socket on `port` for many peers, with one of `locals` for each family. Each packet, sent or received, has
   * its peer in front: a byte for the IP version, the address, and the port.
   */
  static addressed(engine: Engine, locals: string[], port: number, receiver: UdpReceiver): UdpSocket {
    return new UdpSocket(engine, engine.native.openAddressedUdp(locals, port), receiver);
  }

  get local(): Endpoint {
    return this.engine.native.localAddress(this.id);
  }

  send(bytes: Buffer, start: number, end: number, tos: number): void {
    this.sendTo(0, bytes, start, end, tos);
  }

  sendTo(sender: number, bytes: Buffer, start: number, end: number, tos: number): void {
    if (!this.closed) this.engine.submit(Command.Send, this.id, tos, sender, bytes, start, end);
  }

  /** On an addressed socket, sends a payload that does not have its peer in front. */
  sendAfter(peer: Buffer, bytes: Buffer, start: number, end: number, tos: number): void {
    if (this.closed) return;
    const { engine } = this;
    const first = engine.reserve(peer.length + end - start);
    const payload = first + peer.copy(engine.arena, first);
    const last = payload + bytes.copy(engine.arena, payload, start, end);
    engine.commit(last);
    this.send(engine.arena, first, last, tos);
  }

  /** As the kernel counts, which is with the overhead of each packet. */
  setReceiveBuffer(bytes: number): void {
    if (!this.closed) this.engine.native.setReceiveBuffer(this.id, bytes);
  }

  forget(sender: number): void {
    if (!this.closed) this.engine.native.forgetSender(this.id, sender);
  }

  /** What has been sent still goes out. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.engine.signal(Command.CloseSource, this.id);
    this.engine.sources.remove(this.id);
  }

  onEvent(event: SourceEvent, a: number, start: number, end: number): void {
    if (event === Event.Run)
      return this.receiver.onPacket(this.engine.arena, start, end, a & 0xff, (end - start) / (a >> 8));
    if (event === Event.SocketError)
      return this.receiver.onError(systemError(a, this.engine.arena.toString('utf8', start, end)));
    this.sender = a >> 8;
    this.receiver.onPacket(this.engine.arena, start, end, a & 0xff, 1);
  }

  onException(error: Error): void {
    this.receiver.onError(error);
  }
}
