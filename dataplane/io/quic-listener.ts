import type { QuicServerOptions } from './addon.js';
import { Command, type Event } from './batch.js';
import { type EventHandler, engine, signal, sources } from './engine.js';
import { QuicConnection } from './quic-connection.js';

export interface QuicAcceptor {
  /** The handshake is complete. Give the connection a handler, or close it. */
  accept(connection: QuicConnection): void;
  onException(error: Error): void;
}

export class QuicListener implements EventHandler {
  private readonly id: number;
  private accepting?: QuicConnection;

  /** The caller keeps `fd`. */
  constructor(
    fd: number,
    options: QuicServerOptions,
    private readonly acceptor: QuicAcceptor,
  ) {
    this.id = engine().listenQuic(fd, options);
    sources.add(this.id, this);
  }

  /** For connections to come. On an error the old options stay. */
  reconfigure(options: QuicServerOptions): void {
    engine().configureQuic(this.id, options);
  }

  close(): void {
    signal(Command.CloseSource, this.id);
    sources.remove(this.id);
  }

  onEvent(_connected: Event, connection: number): void {
    this.accepting = new QuicConnection(connection);
    this.acceptor.accept(this.accepting);
    this.accepting = undefined;
  }

  onException(error: Error): void {
    this.accepting?.close(0);
    this.acceptor.onException(error);
  }
}
