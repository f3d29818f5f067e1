/**
 * Cuts a connection's bytes into frames (RFC 9113 sections 4 and 6), and checks all that can be checked
 * without knowing the streams. DATA is passed on as it arrives, uncopied; unknown frames are skipped.
 */
import {
  Code,
  ConnectionError,
  Flag,
  Frame,
  FRAME_HEADER_BYTES,
  MAX_INT31,
  PREFACE,
  protocolError,
} from './frames.js';
import { exceeded, MAX_FRAME_BYTES, MAX_HEADER_BLOCK_BYTES } from './limits.js';

export interface FrameHandler {
  /** The header of any frame. For DATA, `length` is what flow control counts. */
  onFrameStart(type: number, stream: number, length: number): void;
  /** A piece of DATA without its padding, lent for the call. */
  onData(stream: number, bytes: Buffer, start: number, end: number): void;
  onDataEnd(stream: number, endStream: boolean): void;
  /** HEADERS joined with its CONTINUATION frames, lent for the call. */
  onHeaderBlock(stream: number, block: Buffer, endStream: boolean): void;
  /** Any other frame that we know, with a length that suits its type, lent for the call. */
  onControlFrame(type: number, flags: number, stream: number, payload: Buffer): void;
}

interface Rule {
  readonly name: string;
  /** Whether its stream ID must be, or must not be, other than 0. */
  readonly onStream?: boolean;
  readonly fits?: (length: number, flags: number) => boolean;
}

const padLengthBytes = (flags: number): number => (flags & Flag.PADDED ? 1 : 0);
const headersPrefix = (flags: number): number => padLengthBytes(flags) + (flags & Flag.PRIORITY ? 5 : 0);

const RULES = new Map<number, Rule>([
  [Frame.DATA, { name: 'DATA', onStream: true, fits: (n, flags) => n >= padLengthBytes(flags) }],
  [Frame.HEADERS, { name: 'HEADERS', onStream: true, fits: (n, flags) => n >= headersPrefix(flags) }],
  [Frame.PRIORITY, { name: 'PRIORITY', onStream: true, fits: (n) => n === 5 }],
  [Frame.RST_STREAM, { name: 'RST_STREAM', onStream: true, fits: (n) => n === 4 }],
  [
    Frame.SETTINGS,
    { name: 'SETTINGS', onStream: false, fits: (n, flags) => (flags & Flag.ACK ? n : n % 6) === 0 },
  ],
  [Frame.PING, { name: 'PING', onStream: false, fits: (n) => n === 8 }],
  [Frame.GOAWAY, { name: 'GOAWAY', onStream: false, fits: (n) => n >= 8 }],
  [Frame.WINDOW_UPDATE, { name: 'WINDOW_UPDATE', fits: (n) => n === 4 }],
  [Frame.CONTINUATION, { name: 'CONTINUATION', onStream: true }],
  [Frame.PRIORITY_UPDATE, { name: 'PRIORITY_UPDATE', onStream: false, fits: (n) => n >= 4 }],
]);

const EMPTY = Buffer.alloc(0);

/** Throws a ConnectionError, after which it must not be used. */
export class FrameReader {
  private prefaceRead: number;
  private settingsSeen = false;

  private readonly header = Buffer.alloc(FRAME_HEADER_BYTES);
  private headerRead = 0;
  private type = 0;
  private flags = 0;
  private stream = 0;
  private length = 0;
  private left = 0;
  /** Of a DATA frame; -1 until its Pad Length has arrived. */
  private padding = 0;
  /** The start of a payload that is split between reads. */
  private partial: Buffer | undefined;
  private block: { stream: number; endStream: boolean; pieces: Buffer[]; size: number } | undefined;

  constructor(
    private readonly handler: FrameHandler,
    expectPreface: boolean,
  ) {
    this.prefaceRead = expectPreface ? 0 : PREFACE.length;
  }

  read(bytes: Buffer): void {
    let at = 0;
    while (this.prefaceRead < PREFACE.length && at < bytes.length) {
      if (bytes[at++] !== PREFACE[this.prefaceRead++]) throw protocolError('the connection preface is wrong');
    }
    while (at < bytes.length) {
      if (this.headerRead < FRAME_HEADER_BYTES) {
        this.header[this.headerRead++] = bytes[at++]!;
        if (this.headerRead < FRAME_HEADER_BYTES) continue;
        this.startFrame();
      }
      const end = Math.min(bytes.length, at + this.left);
      if (this.type === Frame.DATA) this.readData(bytes, at, end);
      else if (RULES.has(this.type)) this.collect(bytes, at, end);
      else this.left -= end - at;
      if (this.left === 0) this.headerRead = 0;
      at = end;
    }
  }

  private startFrame(): void {
    const length = (this.length = this.left = this.header.readUIntBE(0, 3));
    const type = (this.type = this.header[3]!);
    const flags = (this.flags = this.header[4]!);
    const stream = (this.stream = this.header.readUInt32BE(5) & MAX_INT31);
    this.padding = flags & Flag.PADDED ? -1 : 0;

    if (!this.settingsSeen && (type !== Frame.SETTINGS || flags & Flag.ACK)) {
      throw protocolError('the first frame is not SETTINGS');
    }
    this.settingsSeen = true;
    if (
      this.block ? type !== Frame.CONTINUATION || stream !== this.block.stream : type === Frame.CONTINUATION
    ) {
      throw protocolError('CONTINUATION must follow an unfinished HEADERS frame, and nothing else may');
    }
    if (type === Frame.PUSH_PROMISE) throw protocolError('PUSH_PROMISE is not allowed');
    if (length > MAX_FRAME_BYTES) throw exceeded('frame', Code.FRAME_SIZE_ERROR);

    const rule = RULES.get(type);
    if (rule?.onStream === (stream === 0)) throw protocolError(`${rule.name} came on stream ${stream}`);
    if (rule?.fits?.(length, flags) === false) {
      throw new ConnectionError(Code.FRAME_SIZE_ERROR, `${rule.name} cannot be ${length} bytes long`);
    }
    this.handler.onFrameStart(type, stream, length);
  }

  private readData(bytes: Buffer, start: number, end: number): void {
    if (this.padding < 0) {
      if (start === end) return;
      this.padding = bytes[start++]!;
      if (this.padding > --this.left) throw protocolError('the padding of DATA is longer than the frame');
    }
    const contentEnd = Math.min(end, start + this.left - this.padding);
    this.left -= end - start;
    if (contentEnd > start) this.handler.onData(this.stream, bytes, start, contentEnd);
    if (this.left === 0) this.handler.onDataEnd(this.stream, (this.flags & Flag.END_STREAM) !== 0);
  }

  private collect(bytes: Buffer, start: number, end: number): void {
    const offset = this.length - this.left;
    this.left -= end - start;
    let payload = this.length === 0 ? EMPTY : bytes.subarray(start, end);
    if (this.partial || payload.length < this.length) {
      this.partial ??= Buffer.allocUnsafe(this.length);
      payload.copy(this.partial, offset);
      if (this.left > 0) return;
      payload = this.partial;
      this.partial = undefined;
    }
    if (this.type === Frame.HEADERS) this.startBlock(payload);
    else if (this.type === Frame.CONTINUATION) this.continueBlock(payload);
    else this.handler.onControlFrame(this.type, this.flags, this.stream, payload);
  }

  /** Skips the priority fields of RFC 7540, as SETTINGS_NO_RFC7540_PRIORITIES announced. */
  private startBlock(payload: Buffer): void {
    const start = headersPrefix(this.flags);
    const end = payload.length - (this.flags & Flag.PADDED ? payload[0]! : 0);
    if (end < start) throw protocolError('the padding of HEADERS is longer than the frame');
    this.block = {
      stream: this.stream,
      endStream: (this.flags & Flag.END_STREAM) !== 0,
      pieces: [],
      size: 0,
    };
    this.continueBlock(payload.subarray(start, end));
  }

  private continueBlock(piece: Buffer): void {
    const block = this.block!;
    // Counting the frame headers too bounds a block that is made of empty frames.
    block.size += FRAME_HEADER_BYTES + piece.length;
    if (block.size > MAX_HEADER_BLOCK_BYTES) throw exceeded('headerBlock');
    if (!(this.flags & Flag.END_HEADERS)) {
      block.pieces.push(Buffer.from(piece));
      return;
    }
    this.block = undefined;
    this.handler.onHeaderBlock(block.stream, Buffer.concat([...block.pieces, piece]), block.endStream);
  }
}
