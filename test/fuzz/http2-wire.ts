/** HTTP/2 frames for tests, and a link in memory to play them into. */
import { encodeHeaderBlock } from '../../dataplane/http/h2/hpack.js';
import type { FieldLine } from '../../dataplane/http/header-coding/field-line.js';
import type { ByteLink, LinkReceiver } from '../../dataplane/http/tls/tls-link.js';
import { WriteBatch } from '../../dataplane/http/tls/write-batch.js';

export interface RawFrame {
  type: number;
  flags: number;
  stream: number;
  payload: Buffer;
}

export const uint32 = (value: number) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');

export function frame(type: number, flags: number, stream: number, ...parts: (Buffer | string)[]): Buffer {
  const payload = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([uint32(payload.length).subarray(1), Buffer.of(type, flags), uint32(stream), payload]);
}

export const data = (stream: number, content: Buffer | string, end = false) =>
  frame(0, Number(end), stream, content);
export const headers = (stream: number, lines: FieldLine[], end = false) =>
  frame(1, 4 | Number(end), stream, encodeHeaderBlock(lines));
export const reset = (stream: number, code = 8) => frame(3, 0, stream, uint32(code));
export const settings = (values: Record<number, number> = {}) =>
  frame(
    4,
    0,
    0,
    ...Object.entries(values).flatMap(([id, value]) => [uint32(+id).subarray(2), uint32(value)]),
  );
export const ping = () => frame(6, 0, 0, Buffer.alloc(8));
export const windowUpdate = (stream: number, increment: number) => frame(8, 0, stream, uint32(increment));
export const priorityUpdate = (stream: number, value: string) => frame(0x10, 0, 0, uint32(stream), value);

/** Throws unless `bytes` is whole frames. */
export function splitFrames(bytes: Buffer): RawFrame[] {
  const frames = [];
  for (let at = 0; at < bytes.length;) {
    const end = at + 9 + bytes.readUIntBE(at, 3);
    if (end > bytes.length) throw new Error('a frame is cut short');
    frames.push({
      type: bytes[at + 3]!,
      flags: bytes[at + 4]!,
      stream: bytes.readUInt32BE(at + 5),
      payload: bytes.subarray(at + 9, end),
    });
    at = end;
  }
  return frames;
}

export class MemoryLink implements ByteLink {
  readonly remote = { address: '192.0.2.2', port: 50_000 };
  readonly local = { address: '192.0.2.1', port: 443 };
  readonly out = new WriteBatch({ write: (chunk, done) => this.write(chunk, done) }, () => {});
  closed = false;
  error?: Error;
  private receiver?: LinkReceiver;
  private readonly written: Buffer[] = [];
  private readonly tasks: (() => void)[] = [];

  start(receiver: LinkReceiver): void {
    this.receiver = receiver;
  }

  credit(): number {
    return Infinity;
  }

  later(task: () => void): void {
    this.tasks.push(task);
  }

  close(error?: Error): void {
    if (this.closed) return;
    this.closed = true;
    this.error = error;
    this.out.flush();
    this.out.finish();
    this.later(() => this.receiver?.onLinkClose(error));
  }

  destroy(error?: Error): void {
    this.close(error);
  }

  /** Each piece is one read. */
  feed(...pieces: Buffer[]): void {
    for (const piece of pieces) if (!this.closed) this.receiver?.onBytes(piece);
    this.settle();
  }

  /** What has been written since the last call. */
  take(): Buffer {
    this.settle();
    this.out.flush();
    return Buffer.concat(this.written.splice(0));
  }

  private settle(): void {
    while (this.tasks.length > 0) this.tasks.shift()!();
  }

  private write(chunk: Buffer, done: () => void): void {
    this.written.push(Buffer.from(chunk));
    done();
  }
}
