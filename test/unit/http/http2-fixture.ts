import { Code, codeName, Frame, PREFACE } from '../../../dataplane/http/h2/frames.js';
import { HeaderBlockDecoder } from '../../../dataplane/http/h2/hpack.js';
import { Http2Server } from '../../../dataplane/http/h2/server.js';
import type { RequestStream } from '../../../dataplane/http/request-stream.js';
import { limitCounter } from '../../../dataplane/telemetry/counters.js';
import { CONNECT_UDP } from '../../fuzz/field-lines.js';
import { headers, MemoryLink, type RawFrame, settings, splitFrames } from '../../fuzz/http2-wire.js';

export const request = (id: number) => headers(id, CONNECT_UDP);
export const times = (count: number, make: (index: number) => Buffer) =>
  Buffer.concat(Array.from({ length: count }, (_, i) => make(i)));

/** Gives a function that says how often the limit has been passed since. */
export function watchLimit(limit: string): () => number {
  const before = limitCounter(limit).value;
  return () => limitCounter(limit).value - before;
}

function describeFrame({ type, flags, stream, payload }: RawFrame): string {
  const end = flags & 1 ? ' end' : '';
  if (type === Frame.DATA) return `DATA ${stream} ${payload.length}${end}`;
  if (type === Frame.HEADERS)
    return `HEADERS ${stream} ${new HeaderBlockDecoder().decode(payload, Infinity)![0]![1]}${end}`;
  if (type === Frame.RST_STREAM) return `RST_STREAM ${stream} ${codeName(payload.readUInt32BE())}`;
  if (type === Frame.GOAWAY) return `GOAWAY ${codeName(payload.readUInt32BE(4))}`;
  return `${Object.entries(Frame).find(([, value]) => value === type)![0]} ${stream}`;
}

/** The frames written since the last call, in words. */
export const sent = (link: MemoryLink) => splitFrames(link.take()).map(describeFrame);

export const goAway = (code: keyof typeof Code) => [`GOAWAY ${code}`];

/** Writes down all that the stream's owner hears, and gives the list. */
export function record(stream: RequestStream, log: string[] = []): string[] {
  stream.receiver = {
    onData: (_, start, end) => log.push(`data ${end - start}`),
    onEnd: () => log.push('end'),
    onWritable: () => log.push('writable'),
    onClose: (error) => log.push(error ? `close: ${error.message}` : 'close'),
    onPriorityUpdate: (value) => log.push(`priority ${value}`),
  };
  return log;
}

/** A server past its greeting. It accepts every request, unless `answer` is false. */
export function server({
  streams: tunnelsPerConnection = 100,
  answer = true,
  peer = {} as Record<number, number>,
} = {}) {
  const link = new MemoryLink();
  const streams = new Map<number, RequestStream>();
  const heard = new Map<number, string[]>();
  const connection = new Http2Server(
    link,
    [],
    { headerBytes: 1024, tunnelsPerConnection },
    {
      onConnection: () => true,
      onConnectionClose() {},
      onRequest(_, stream) {
        streams.set(stream.id, stream);
        heard.set(stream.id, record(stream));
        if (answer) stream.respond({ status: 200, fields: {} });
      },
    },
  );
  link.feed(PREFACE, settings(peer));
  const greeting = splitFrames(link.take());
  /** Feeds the frames as one read, and gives what the server sends back. */
  const play = (...frames: Buffer[]) => {
    link.feed(Buffer.concat(frames));
    return sent(link);
  };
  return {
    link,
    connection,
    greeting,
    play,
    stream: (id: number) => streams.get(id)!,
    heard: (id: number) => heard.get(id)!,
  };
}
