/**
 * Node's HTTP/1.1 parser, fed by hand. It is reached only through an `http.Server`, so one that never listens is
 * given a stream of our own for each connection. What that server writes is thrown away: responses must go
 * through the link, where they spend its credit.
 */
import type http from 'node:http';
import { Duplex } from 'node:stream';
import { createServer } from '../../base/node-http.js';

export interface ParserEvents {
  /** A head has been read. Its content follows on `message`. Call `release` when it has been answered. */
  onMessage(message: http.IncomingMessage, release: () => void): void;
  /** The head of a CONNECT or an Upgrade. Nothing after it is parsed: see `takeRest`. */
  onUpgrade(message: http.IncomingMessage): void;
  /** Nothing more is parsed. `message` is set if the fault is in the content of that request. */
  onError(error: NodeJS.ErrnoException, message: http.IncomingMessage | undefined): void;
}

export class RequestParser {
  /** Made anew when the size limit changes. */
  private static shared: { maxHeaderSize: number; server: http.Server } | undefined;
  private static readonly byInput = new WeakMap<Duplex, RequestParser>();

  private readonly input = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  private newest: http.IncomingMessage | undefined;
  private rest: Buffer[] | undefined;
  private failed = false;

  constructor(
    maxHeaderBytes: number,
    private readonly events: ParserEvents,
  ) {
    RequestParser.byInput.set(this.input, this);
    RequestParser.serverFor(maxHeaderBytes).emit('connection', this.input);
  }

  private static serverFor(maxHeaderSize: number): http.Server {
    if (this.shared?.maxHeaderSize === maxHeaderSize) return this.shared.server;
    const server = createServer({ maxHeaderSize, requireHostHeader: false, insecureHTTPParser: false });
    // Past this count Node hides fields from us, while its parser still frames the content by them.
    server.maxHeadersCount = 0;
    for (const event of ['connect', 'upgrade'] as const)
      server.on(event, (message, _, rest) => this.byInput.get(message.socket)?.onUpgrade(message, rest));
    for (const event of ['request', 'checkExpectation'] as const)
      server.on(event, (message, response) => this.byInput.get(message.socket)?.onMessage(message, response));
    server.on('clientError', (error, input) => this.byInput.get(input)?.onError(error));
    this.shared = { maxHeaderSize, server };
    return server;
  }

  /** The bytes are lent. Heads and errors are reported before this returns. */
  push(bytes: Buffer): void {
    if (this.rest) this.rest.push(Buffer.from(bytes));
    else if (!this.failed) this.input.emit('data', Buffer.from(bytes));
  }

  /** What has followed the head that `onUpgrade` reported. */
  takeRest(): Buffer {
    return Buffer.concat(this.rest?.splice(0) ?? []);
  }

  close(): void {
    this.failed = true;
    this.input.destroy();
  }

  private onMessage(message: http.IncomingMessage, response: http.ServerResponse): void {
    this.newest = message;
    // Node keeps each request until its response has ended.
    this.events.onMessage(message, () => response.end());
  }

  private onUpgrade(message: http.IncomingMessage, rest: Buffer): void {
    this.rest = [rest];
    this.events.onUpgrade(message);
  }

  private onError(error: Error): void {
    if (this.failed) return;
    this.failed = true;
    this.events.onError(error, this.newest?.complete === false ? this.newest : undefined);
  }
}
