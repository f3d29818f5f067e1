import { type CloseCause, Command, Event } from '../native/boundary.js';
import type { Endpoint } from '../wire/packet.js';
import type { QuicServerOptions } from './addon.js';
import type { Engine, EventHandler, SourceEvent } from './engine.js';
import { CLOSE_CAUSES, type CloseCauseName, QuicConnection } from './quic-connection.js';

export interface QuicAcceptor {
  /** The handshake is complete. Give the connection a handler, or close it. */
  accept(connection: QuicConnection): void;
  /** `reason` may quote the client. */
  onHandshakeFailed?(remote: Endpoint, cause: CloseCauseName, reason: string): void;
  onException(error: Error): void;
}

export class QuicListener implements EventHandler<SourceEvent> {
  private readonly id: number;
  private accepting?: QuicConnection;

  /** The caller keeps `fd`. */
  constructor(
    private readonly engine: Engine,
    fd: number,
    options: QuicServerOptions,
    private readonly acceptor: QuicAcceptor,
  ) {
    this.id = this.engine.native.listenQuic(fd, options);
    this.engine.sources.add(this.id, this);
  }

  /** Applies to new connections only. On an error the old options stay. */
  reconfigure(options: QuicServerOptions): void {
    this.engine.native.configureQuic(this.id, options);
  }

  close(): void {
    this.engine.signal(Command.CloseSource, this.id);
    this.engine.sources.remove(this.id);
  }

  onEvent(event: SourceEvent, a: number, start: number, end: number): void {
    if (event === Event.HandshakeFailed) {
      const cause: CloseCause = a;
      const [address = '', port, ...words] = this.engine.arena.toString('utf8', start, end).split(' ');
      return this.acceptor.onHandshakeFailed?.(
        { address, port: Number(port) },
        CLOSE_CAUSES[cause],
        words.join(' '),
      );
    }
    this.accepting = new QuicConnection(this.engine, a);
    this.acceptor.accept(this.accepting);
    this.accepting = undefined;
  }

  onException(error: Error): void {
    this.accepting?.close(0);
    this.acceptor.onException(error);
  }
}
