/** The proxy's end of an HTTP/1.1 connection. Node's parser reads the request; we write the response. */
import http from 'node:http';
import type { Duplex } from 'node:stream';
import type { Limits } from '../../../crds/limits.js';
import type { ResponseHead } from '../../wire/http-message.js';
import { MalformedError } from '../../wire/malformed.js';
import type { Refusal } from '../../wire/proxy-status.js';
import { altSvc, headersTooLarge, malformedRequest, reject } from '../listener-responses.js';
import type { ServerConnection, ServerEvents } from '../request-stream.js';
import type { TlsLink } from '../tls/tls-link.js';
import { Http1Connection } from './connection.js';
import { readHttp1Request } from './request-head.js';

export class Http1Server extends Http1Connection implements ServerConnection {
  /** A server that never listens, and only parses. It is made anew when the size limit changes. */
  private static parser: { maxHeaderSize: number; server: http.Server } | undefined;
  private static readonly bySocket = new WeakMap<Duplex, Http1Server>();

  private requested = false;
  private answered = false;
  private protocol: string | undefined;

  constructor(
    link: TlsLink,
    readonly clientCertificates: readonly Uint8Array[],
    limits: Pick<Limits, 'headerBytes'>,
    private readonly events: ServerEvents,
  ) {
    super(link);
    Http1Server.bySocket.set(link.socket, this);
    Http1Server.parserFor(limits.headerBytes).emit('connection', link.socket);
  }

  private static parserFor(maxHeaderSize: number): http.Server {
    if (this.parser?.maxHeaderSize === maxHeaderSize) return this.parser.server;
    const server = http.createServer({ maxHeaderSize, requireHostHeader: false, insecureHTTPParser: false });
    const onRequest = (message: http.IncomingMessage, rest?: Buffer): void => {
      const connection = this.bySocket.get(message.socket);
      connection?.link.guard(() => connection.onRequest(message, rest));
    };
    for (const event of ['connect', 'upgrade'] as const)
      server.on(event, (message, _, rest) => onRequest(message, rest));
    for (const event of ['request', 'checkContinue', 'checkExpectation'])
      server.on(event, (message) => onRequest(message));
    server.on('clientError', (error, socket) => this.bySocket.get(socket)?.onParserError(error));
    this.parser = { maxHeaderSize, server };
    return server;
  }

  /** There is no second request to hold back. */
  goAway(): void {}

  /**
   * A refusal closes the connection: what the client sent ahead for its tunnel must never be read as
   * another request.
   */
  respond(head: ResponseHead): void {
    this.answer(head, head.status === 200 ? undefined : Buffer.alloc(0));
  }

  reply(head: ResponseHead, content: Buffer): void {
    this.answer(head, content);
  }

  private answer({ status, fields }: ResponseHead, content: Buffer | undefined): void {
    if (this.answered || this.link.closed) return;
    this.answered = true;
    const lines = Object.entries({ ...fields, 'alt-svc': altSvc(this.local) });
    const code = !content && this.protocol ? 101 : status;
    if (code === 101) lines.push(['connection', 'Upgrade'], ['upgrade', this.protocol!]);
    if (content) lines.push(['connection', 'close'], ['content-length', String(content.length)]);

    const text = lines.map(([name, value]) => `${name}: ${value.replace(/[\r\n\0]/g, ' ')}\r\n`).join('');
    const bytes = Buffer.from(`HTTP/1.1 ${code} ${http.STATUS_CODES[code] ?? ''}\r\n${text}\r\n`, 'latin1');
    this.write(bytes, 0, bytes.length);
    if (!content) return;
    this.write(content, 0, content.length);
    this.finish();
  }

  /** `rest` is given if the parser has let go of the connection. */
  private onRequest(message: http.IncomingMessage, rest?: Buffer): void {
    // The parser would keep every pipelined request, and none of them will be answered.
    if (this.requested || this.link.closed) return this.link.destroy();
    this.requested = true;
    let head;
    try {
      head = readHttp1Request(message, rest !== undefined);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      if (rest) this.startContent(rest);
      return this.refuse(malformedRequest(error.message));
    }
    this.protocol = head.protocol;
    if (rest) this.startContent(rest);
    this.events.onRequest(this, this, head);
  }

  private onParserError(error: NodeJS.ErrnoException): void {
    if (!error.code?.startsWith('HPE_')) return this.link.destroy(error);
    if (this.answered) return;
    this.refuse(error.code === 'HPE_HEADER_OVERFLOW' ? headersTooLarge() : malformedRequest(error.message));
  }

  private refuse(refusal: Refusal): void {
    this.respond(reject(this.events, this, refusal));
  }
}
