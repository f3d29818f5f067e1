/** HTTP/3 frames on a request stream or a unidirectional one, in one piece and in many. The first byte chooses. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { ConnectionError, encodeFrame, FRAME } from '../../../dataplane/http/h3/codes.js';
import { ControlStreams } from '../../../dataplane/http/h3/control-streams.js';
import { Http3Stream, type StreamOwner } from '../../../dataplane/http/h3/stream.js';
import { encodeFieldSection } from '../../../dataplane/http/header-coding/field-section.js';
import { IGNORE_STREAM } from '../../../dataplane/http/request-stream.js';
import { encodeVarints } from '../../../dataplane/wire/varint.js';
import { messageLines } from '../field-lines.js';
import { inPieces, joined, someBytes, type Target } from '../target.js';

const [REQUEST, DRAFT_REQUEST, FROM_CLIENT, FROM_SERVER] = [0, 1, 2, 3];

const framed = (type: number, payload: fc.Arbitrary<Buffer>) =>
  payload.map((bytes) => encodeFrame(type, bytes));
const unknown = framed(0x21, someBytes(20));
const head = framed(FRAME.headers, messageLines.map(encodeFieldSection));
const settings = framed(
  FRAME.settings,
  fc
    .subarray([0x01, 0x06, 0x08, 0x33, 0x276, 0xffd277])
    .map((ids) => encodeVarints(...ids.flatMap((id) => [id, 1]))),
);
const streamId = fc.nat(5000).map((n) => encodeVarints(4 * n));
const control = fc.oneof(
  unknown,
  framed(FRAME.goAway, streamId),
  framed(
    FRAME.priorityUpdate,
    streamId.map((id) => Buffer.concat([id, Buffer.from('u=1, i')])),
  ),
);

const sequence = (start: number[], ...parts: fc.Arbitrary<Buffer>[]) =>
  fc.tuple(...parts).map((all) => Buffer.concat([Buffer.from(start), ...all]));

function readRequest(pieces: Buffer[], draft: boolean, log: unknown[], content: Buffer[]): void {
  const quic = { write() {}, finish() {}, reset() {}, stop() {}, setPaused() {} };
  const owner: Partial<StreamOwner> = {
    quic,
    maxFieldSection: 512,
    forget() {},
    onHead(stream, lines) {
      log.push(lines);
      if (draft) stream.useCapsuleFrames();
      stream.receiver = {
        ...IGNORE_STREAM,
        onData: (bytes, start, end) => content.push(Buffer.from(bytes.subarray(start, end))),
        onEnd: () => log.push('end'),
      };
      return true;
    },
  };
  const stream = new Http3Stream(owner as StreamOwner, 0); // a stream uses no more of its owner
  for (const piece of pieces) stream.onData(piece, 0, piece.length);
  stream.onEnd();
}

function readUnidirectional(pieces: Buffer[], side: 'server' | 'client', log: unknown[]): void {
  const streams = new ControlStreams({
    side,
    onControlWork: () => log.push('work'),
    onSettings: (values) => log.push(values),
    onGoAwayFrame: () => log.push('goaway'),
    onPriorityUpdate: (...update) => log.push(update),
    refuseStream: () => log.push('refused'),
  });
  for (const piece of pieces) streams.onData(2, piece, 0, piece.length);
}

function play(kind: number, pieces: Buffer[]) {
  const log: unknown[] = [];
  const content: Buffer[] = [];
  let ending = 'no error';
  try {
    if (kind <= DRAFT_REQUEST) readRequest(pieces, kind === DRAFT_REQUEST, log, content);
    else readUnidirectional(pieces, kind === FROM_CLIENT ? 'server' : 'client', log);
  } catch (error) {
    if (!(error instanceof ConnectionError)) throw error;
    ending = `error 0x${error.code.toString(16)}`;
  }
  return { ending, log, content: Buffer.concat(content) };
}

export const target: Target = {
  inputs: fc.oneof(
    sequence([REQUEST], head, joined(fc.oneof(unknown, framed(FRAME.data, someBytes(80))), 5)),
    sequence([DRAFT_REQUEST], head, joined(fc.oneof(unknown, framed(FRAME.capsule, someBytes(80, 8))), 5)),
    sequence([FROM_CLIENT, 0], settings, joined(control, 5)),
    sequence([FROM_SERVER, 0], settings, joined(control, 2)),
  ),
  check(input) {
    const kind = (input[0] ?? 0) & 3;
    const whole = play(kind, [input.subarray(1)]);
    assert.deepEqual(play(kind, inPieces(input.subarray(1))), whole);
    return `${kind <= DRAFT_REQUEST ? 'request' : 'unidirectional'} stream: ${whole.ending}`;
  },
};
