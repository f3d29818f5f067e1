/** Appends frames to a connection's next write. */
import type { FieldLine } from '../header-coding/field-line.js';
import type { WriteBatch } from '../tls/write-batch.js';
import { Flag, Frame, FRAME_HEADER_BYTES, INITIAL_MAX_FRAME } from './frames.js';
import { encodeHeaderBlock } from './hpack.js';

export class FrameWriter {
  /** The peer's SETTINGS_MAX_FRAME_SIZE. */
  maxFrame = INITIAL_MAX_FRAME;

  /** The stream of the batch's last frame, if that is DATA: capsules that follow join the same frame. */
  private openStream = 0;
  private openAt = 0;

  constructor(private readonly out: WriteBatch) {}

  /** Returns the number of frames that it began. */
  data(stream: number, bytes: Buffer, start: number, end: number): number {
    const { out } = this;
    let frames = 0;
    while (start < end) {
      let length = out.length - this.openAt - FRAME_HEADER_BYTES;
      if (this.openStream !== stream || out.length === 0 || length >= this.maxFrame) {
        this.openAt = this.header(Frame.DATA, 0, stream, 0);
        this.openStream = stream;
        length = 0;
        frames++;
      }
      const size = Math.min(end - start, this.maxFrame - length);
      out.append(bytes, start, (start += size));
      out.bytes.writeUIntBE(length + size, this.openAt, 3);
    }
    return frames;
  }

  endStream(stream: number): void {
    this.header(Frame.DATA, Flag.END_STREAM, stream, 0);
  }

  headers(stream: number, fields: readonly Readonly<FieldLine>[], endStream: boolean): void {
    const block = encodeHeaderBlock(fields);
    for (let at = 0; at < block.length; at += this.maxFrame) {
      const last = at + this.maxFrame >= block.length;
      const flags = (last ? Flag.END_HEADERS : 0) | (at === 0 && endStream ? Flag.END_STREAM : 0);
      this.frame(
        at === 0 ? Frame.HEADERS : Frame.CONTINUATION,
        flags,
        stream,
        block.subarray(at, at + this.maxFrame),
      );
    }
  }

  settings(values: readonly (readonly [id: number, value: number])[]): void {
    const payload = Buffer.allocUnsafe(6 * values.length);
    values.reduce((at, [id, value]) => payload.writeUInt32BE(value, payload.writeUInt16BE(id, at)), 0);
    this.frame(Frame.SETTINGS, 0, 0, payload);
  }

  windowUpdate(stream: number, increment: number): void {
    this.frame(Frame.WINDOW_UPDATE, 0, stream, uint32(increment));
  }

  reset(stream: number, code: number): void {
    this.frame(Frame.RST_STREAM, 0, stream, uint32(code));
  }

  goAway(lastStream: number, code: number, reason = ''): void {
    this.frame(Frame.GOAWAY, 0, 0, Buffer.concat([uint32(lastStream), uint32(code), Buffer.from(reason)]));
  }

  frame(type: number, flags: number, stream: number, payload: Buffer): void {
    this.header(type, flags, stream, payload.length);
    this.out.append(payload, 0, payload.length);
  }

  private header(type: number, flags: number, stream: number, length: number): number {
    this.openStream = 0;
    const at = this.out.reserve(FRAME_HEADER_BYTES);
    const { bytes } = this.out;
    bytes.writeUIntBE(length, at, 3);
    bytes[at + 3] = type;
    bytes[at + 4] = flags;
    bytes.writeUInt32BE(stream, at + 5);
    return at;
  }
}

function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}
