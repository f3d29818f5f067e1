/** Whole HTTP/2 connections. An input is played to a server or to a client, in one piece and in many. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Http2Client } from '../../../dataplane/http/h2/client.js';
import { codeName, ConnectionError, PREFACE } from '../../../dataplane/http/h2/frames.js';
import { encodeHeaderBlock } from '../../../dataplane/http/h2/hpack.js';
import { Http2Server } from '../../../dataplane/http/h2/server.js';
import type { RequestStream } from '../../../dataplane/http/request-stream.js';
import { CONNECT_UDP, messageLines } from '../field-lines.js';
import * as wire from '../http2-wire.js';
import { inPieces, joined, someBytes, type Target } from '../target.js';

const stream = fc.constantFrom(1, 1, 3, 3, 5, 7, 9);
const amount = fc.constantFrom(1, 10, 16_384, 65_535, 2 ** 31 - 1);
const block = messageLines.map(encodeHeaderBlock);

const frames = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(stream, messageLines, fc.boolean()).map((args) => wire.headers(...args)) },
  { weight: 3, arbitrary: fc.tuple(stream, someBytes(30), fc.boolean()).map((args) => wire.data(...args)) },
  fc
    .tuple(stream, block)
    .map(([id, bytes]) =>
      Buffer.concat([
        wire.frame(1, 0x28, id, Buffer.of(1, 0, 0, 0, 0, 9), bytes.subarray(0, 2), '\0'),
        wire.frame(9, 4, id, bytes.subarray(2)),
      ]),
    ),
  stream.map((id) => wire.frame(0, 8, id, Buffer.of(2), 'padded', '\0\0')),
  stream.map((id) => wire.reset(id)),
  stream.map((id) => wire.priorityUpdate(id, 'u=1')),
  fc.tuple(fc.oneof(stream, fc.constant(0)), amount).map((args) => wire.windowUpdate(...args)),
  fc.tuple(fc.nat(9), fc.oneof(fc.nat(1), amount)).map(([id, value]) => wire.settings({ [id]: value })),
  fc.constantFrom(
    wire.ping(),
    wire.frame(7, 0, 0, wire.uint32(1), wire.uint32(0)),
    wire.frame(0x42, 0, 1, 'unknown'),
  ),
);

/** Small, so that echoes run into flow control. */
const GREETING = wire.settings({ 4: 16, 8: 1 });

interface Seen {
  content: Buffer[];
  events: string[];
}

/** Echoes, and records what the stream's owner is told. */
function own(request: RequestStream, seen: Seen[]): void {
  const { content, events } = (seen[seen.length] = { content: [], events: [] } as Seen);
  request.receiver = {
    onData(bytes, start, end) {
      assert(start < end && !events.includes('end') && !events.includes('close'));
      content.push(Buffer.from(bytes.subarray(start, end)));
      request.write(bytes, start, end);
    },
    onEnd() {
      events.push('end');
      request.end();
    },
    onWritable: () => assert(request.writable),
    onClose: () => events.push('close'),
    onPriorityUpdate: (value) => events.push(`priority ${value}`),
  };
}

function play(role: 'server' | 'client', pieces: Buffer[]) {
  const link = new wire.MemoryLink();
  const seen: Seen[] = [];
  if (role === 'server') {
    const onRequest = (_: unknown, request: RequestStream) => {
      own(request, seen);
      request.respond({ status: request.id === 5 ? 403 : 200, fields: {} });
    };
    new Http2Server(
      link,
      [],
      { headerBytes: 1024, tunnelsPerConnection: 3 },
      { onRequest, onConnection: () => true, onConnectionClose() {} },
    );
    link.feed(PREFACE, GREETING);
  } else {
    const client = new Http2Client(link);
    const handler = { onResponse: (request: RequestStream) => own(request, seen), onError() {} };
    link.feed(GREETING);
    for (let i = 0; i < 4; i++) client.request({ method: 'CONNECT', authority: 'a:1', fields: {} }, handler);
  }
  link.take();
  link.feed(...pieces);
  link.close();
  const sent = wire.splitFrames(link.take());

  for (const { events } of seen) assert.equal(events.indexOf('close'), events.length - 1, 'one close, last');
  const streams = seen.map(({ content, events }) =>
    [Buffer.concat(content).toString('hex'), ...events].join(),
  );
  const ending = link.error instanceof ConnectionError ? codeName(link.error.code) : 'no connection error';
  return { ending, streams, sent: sent.filter(({ type }) => type !== 0).length };
}

export const target: Target = {
  inputs: fc.tuple(someBytes(1, 1), joined(frames, 6)).map((parts) => Buffer.concat(parts)),
  check(input) {
    // The first byte chooses the streams that are open, so that damage falls on what follows them.
    const choice = input[0] ?? 0;
    const role = choice & 4 ? 'client' : 'server';
    const ids = [1, 3, 5].slice(0, choice & 3);
    const opening = ids.map((id) => wire.headers(id, role === 'server' ? CONNECT_UDP : [[':status', '200']]));
    const whole = play(role, [...opening, input.subarray(1)]);
    assert.deepEqual(play(role, [...opening, ...inPieces(input.subarray(1))]), whole);
    return `${role}: ${whole.ending}`;
  },
};
