import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ConnectionError, ERROR, FRAME, encodeFrame } from '../../../dataplane/http/h3/codes.js';
import { ControlStreams } from '../../../dataplane/http/h3/control-streams.js';
import { controlStreamStart } from '../../../dataplane/http/h3/settings.js';
import { Http3Stream } from '../../../dataplane/http/h3/stream.js';
import { encodeFieldSection } from '../../../dataplane/http/header-coding/field-section.js';
import { IGNORE_STREAM } from '../../../dataplane/http/request-stream.js';
import { TlvReader, type Treatment } from '../../../dataplane/wire/tlv-reader.js';
import { FieldReader, encodeVarints } from '../../../dataplane/wire/varint.js';

const RUNS = { seed: 9114, numRuns: 300 };
const integer = fc.oneof(fc.nat(70), fc.nat(), fc.maxSafeNat());
const bytes = fc.uint8Array({ maxLength: 200, size: 'max' }).map((array) => Buffer.from(array));
const cuts = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });
/** Mostly small numbers, which are the types and lengths that mean something. */
const noise = fc
  .array(fc.oneof(fc.nat(9), fc.nat(255)), { maxLength: 80, size: 'max' })
  .map((array) => Buffer.from(array));

/** Lends each piece from the middle of a buffer that is then overwritten. */
function feed(whole: Buffer, sizes: number[], take: (bytes: Buffer, start: number, end: number) => void) {
  const lent = Buffer.alloc(100);
  for (let at = 0, i = 0; at < whole.length; i++) {
    const length = whole.copy(lent, 5, at, at + sizes[i % sizes.length]!);
    take(lent, 5, 5 + length);
    lent.fill(0xff);
    at += length;
  }
}

function requestStream() {
  const seen = { heads: [] as unknown[], content: [] as Buffer[], written: [] as Buffer[] };
  const keep = (list: Buffer[]) => (bytes: Buffer, start: number, end: number) =>
    void list.push(Buffer.from(bytes.subarray(start, end)));
  const owner = {
    maxFieldSection: 1000,
    quic: { write: (_id: number, ...lent: [Buffer, number, number]) => keep(seen.written)(...lent) },
    onHead: (_stream: unknown, lines: unknown) => seen.heads.push(lines) > 0,
  };
  const stream = new Http3Stream(owner as any, 0);
  stream.receiver = { ...IGNORE_STREAM, onData: keep(seen.content) };
  return { stream, seen };
}

function controlStreams(side: 'server' | 'client') {
  const seen: unknown[] = [];
  const note = (...event: unknown[]) => void seen.push(event);
  return {
    seen,
    control: new ControlStreams({
      side,
      onControlWork() {},
      onSettings: note,
      onGoAwayFrame: note,
      onPriorityUpdate: note,
    }),
  };
}

function errorCode(work: () => void) {
  try {
    return void work();
  } catch (error) {
    if (error instanceof ConnectionError) return error.code;
    throw error;
  }
}

describe('variable-length integers', () => {
  it('reads and writes the examples of RFC 9000', () => {
    for (const [hex, value] of Object.entries({ '9d7f3e7d': 494_878_333, '7bbd': 15_293, '25': 37 })) {
      expect(encodeVarints(value).toString('hex')).toBe(hex);
    }
    expect(new FieldReader(Buffer.from('4025', 'hex'), 'it').varint()).toBe(37);
  });

  it('round-trips', () => {
    fc.assert(
      fc.property(integer, (value) => new FieldReader(encodeVarints(value), 'it').varint() === value),
      RUNS,
    );
  });
});

describe('the reader of frames and capsules', () => {
  function read(whole: Buffer, sizes: number[]) {
    const items: [number, string][] = [];
    const reader = new TlvReader({
      begin: (type, length): Treatment => {
        items.push([type, '']);
        return type % 3 === 0 ? 'skip' : type % 3 === 1 || length > 1000 ? 'pieces' : 'whole';
      },
      onValue: (_type, bytes, start, end) => void (items.at(-1)![1] += bytes.toString('hex', start, end)),
    });
    feed(whole, sizes, (...lent) => reader.push(...lent));
    return { items, atBoundary: reader.atBoundary };
  }

  it('gives back what was written, however it is split', () => {
    const property = fc.property(fc.array(fc.tuple(integer, bytes)), cuts, (items, sizes) => {
      expect(read(Buffer.concat(items.map(([type, value]) => encodeFrame(type, value))), sizes)).toEqual({
        items: items.map(([type, value]) => [type, type % 3 === 0 ? '' : value.toString('hex')]),
        atBoundary: true,
      });
    });
    fc.assert(property, RUNS);
  });

  it('reads arbitrary bytes the same in any pieces', () => {
    fc.assert(
      fc.property(noise, cuts, (input, sizes) => void expect(read(input, sizes)).toEqual(read(input, [90]))),
      RUNS,
    );
  });
});

describe('a request stream', () => {
  const lines: [string, string][] = [[':method', 'CONNECT']];
  const head = encodeFrame(FRAME.headers, encodeFieldSection(lines));

  it.each([
    ['DATA', false],
    ['CAPSULE', true],
  ])('reads the %s frames that it writes, among unknown ones, however they are split', (_name, draft) => {
    const property = fc.property(fc.array(fc.tuple(integer, bytes)), cuts, (capsules, sizes) => {
      const [writer, reader] = [requestStream(), requestStream()];
      if (draft) [writer, reader].forEach(({ stream }) => stream.useCapsuleFrames());
      const content = capsules.map(([type, value]) => encodeFrame(type, value));
      for (const capsule of content) {
        writer.stream.write(capsule, 0, capsule.length);
        writer.seen.written.push(encodeFrame(0x21, capsule));
      }
      feed(Buffer.concat([head, ...writer.seen.written]), sizes, (...lent) => reader.stream.onData(...lent));
      expect(reader.seen.heads).toEqual([lines]);
      expect(Buffer.concat(reader.seen.content)).toEqual(Buffer.concat(content));
    });
    fc.assert(property, { ...RUNS, numRuns: 100 });
  });

  it('meets arbitrary bytes with the same connection error or none, in any pieces', () => {
    const outcome = (input: Buffer, sizes: number[]) => {
      const { stream, seen } = requestStream();
      return [
        errorCode(() => feed(input, sizes, (...lent) => stream.onData(...lent))),
        Buffer.concat(seen.content),
      ];
    };
    const property = fc.property(
      fc.constantFrom(head, Buffer.alloc(0)),
      noise,
      cuts,
      (start, rest, sizes) => {
        const input = Buffer.concat([start, rest]);
        expect(outcome(input, sizes)).toEqual(outcome(input, [90]));
      },
    );
    fc.assert(property, RUNS);
  });
});

describe('the control stream', () => {
  const update = (type: number) => encodeFrame(type, Buffer.concat([encodeVarints(8), Buffer.from('u=1')]));
  const outcome = (side: 'server' | 'client', input: Buffer, sizes = [90]) => {
    const { control, seen } = controlStreams(side);
    return { code: errorCode(() => feed(input, sizes, (...lent) => control.onData(2, ...lent))), seen };
  };

  it('reads SETTINGS and PRIORITY_UPDATE, however they are split', () => {
    const input = Buffer.concat([controlStreamStart('client', 1000), update(FRAME.priorityUpdate)]);
    const seen = [[{ datagrams: true, extendedConnect: false }], [8, 'u=1']];
    fc.assert(
      fc.property(cuts, (sizes) => void expect(outcome('server', input, sizes)).toEqual({ seen })),
      RUNS,
    );
  });

  it('makes a PRIORITY_UPDATE from a server a connection error', () => {
    for (const type of [FRAME.priorityUpdate, FRAME.pushPriorityUpdate]) {
      const input = Buffer.concat([controlStreamStart('server', 1000), update(type)]);
      expect(outcome('client', input).code).toBe(ERROR.frameUnexpected);
    }
  });

  it('meets arbitrary bytes with the same connection error or none, in any pieces', () => {
    const starts = fc.constantFrom(Buffer.alloc(0), Buffer.of(0, 4), controlStreamStart('client', 1000));
    const property = fc.property(starts, noise, cuts, (start, rest, sizes) => {
      const input = Buffer.concat([start, rest]);
      expect(outcome('server', input, sizes)).toEqual(outcome('server', input));
    });
    fc.assert(property, RUNS);
  });
});
