import { describe, expect, it } from 'vitest';
import { Code } from '../../../dataplane/http/h2/frames.js';
import { CONNECT_UDP } from '../../fuzz/field-lines.js';
import {
  data,
  frame,
  headers,
  ping,
  priorityUpdate,
  reset,
  settings,
  uint32,
  windowUpdate,
} from '../../fuzz/http2-wire.js';
import { goAway, request, sent, server } from './http2-fixture.js';

const write = (stream: { write(bytes: Buffer, start: number, end: number): void }, size: number) =>
  stream.write(Buffer.alloc(size), 0, size);

describe('an HTTP/2 stream', () => {
  it('closes when both directions have ended, in either order', () => {
    const { play, stream, heard } = server();
    play(request(1), request(3), data(1, 'abc', true));
    stream(1).end();
    stream(3).end();
    expect(play(data(3, 'late'), data(3, '', true))).toEqual(['DATA 1 0 end', 'DATA 3 0 end']);
    expect(heard(1)).toEqual(['data 3', 'end', 'close']);
    expect(heard(3)).toEqual(['data 4', 'end', 'close']);
  });

  it('ends after a refusal, and drops what was on its way', () => {
    const { play, stream, heard } = server({ answer: false });
    play(request(1));
    stream(1).respond({ status: 407, fields: {} });
    expect(play(data(1, 'early'), windowUpdate(1, 5), reset(1))).toEqual([
      'HEADERS 1 407 end',
      'RST_STREAM 1 NO_ERROR',
    ]);
    expect(heard(1)).toEqual(['close']);
  });

  it('aborts with the code of the cause, and without a clean end before it', () => {
    const { play, stream, heard } = server();
    play(request(1));
    stream(1).abort('connect-error');
    expect(play()).toEqual(['RST_STREAM 1 CONNECT_ERROR']);
    expect(heard(1)).toEqual([]);
  });

  it('joins small writes into frames as large as the peer takes', () => {
    const { play, stream } = server();
    play(request(1), request(3));
    for (let i = 0; i < 20; i++) write(stream(1), 1000);
    write(stream(3), 10);
    write(stream(1), 10);
    expect(play()).toEqual(['DATA 1 16384', 'DATA 1 3616', 'DATA 3 10', 'DATA 1 10']);
  });

  it('is not writable without a window, and ends only after what overshot it', () => {
    const { play, stream, heard } = server({ peer: { 4: 10 } });
    play(request(1));
    write(stream(1), 25);
    expect(stream(1).writable).toBe(false);
    expect(play(windowUpdate(1, 5))).toEqual(['DATA 1 15']);
    expect(play(settings({ 4: 21 }))).toEqual(['SETTINGS 0', 'DATA 1 10']);
    expect(heard(1)).toEqual(['writable']);

    write(stream(1), 3);
    stream(1).end();
    expect(play()).toEqual(['DATA 1 1']);
    expect(play(windowUpdate(1, 2))).toEqual(['DATA 1 2', 'DATA 1 0 end']);
  });

  it("gives the scheduler no credit beyond the connection's window", () => {
    const { play, stream, connection } = server({ peer: { 4: 1e6, 5: 1e6 } });
    play(request(1));
    write(stream(1), 65_540);
    expect(connection.credit(false)).toBe(0);
    expect(play()).toEqual(['DATA 1 65535']);
    expect(play(windowUpdate(0, 100))).toEqual(['DATA 1 5']);
    expect(connection.credit(false)).toBe(95);
  });

  it.each([
    ['DATA after its end', [data(1, '', true), data(1, 'x')], 'STREAM_CLOSED'],
    ['HEADERS after its end', [data(1, '', true), request(1)], 'STREAM_CLOSED'],
    ['trailers', [headers(1, [['a', 'b']], true)], 'PROTOCOL_ERROR'],
    ['an empty WINDOW_UPDATE', [windowUpdate(1, 0)], 'PROTOCOL_ERROR'],
    ['a window past 2^31', [windowUpdate(1, 2 ** 31 - 1)], 'FLOW_CONTROL_ERROR'],
  ])('is reset alone for %s', (_, frames, code) => {
    const { play, heard } = server();
    play(request(1), request(3));
    expect(play(...frames, data(3, 'x'))).toEqual([`RST_STREAM 1 ${code}`]);
    expect(heard(3)).toEqual(['data 1']);
  });

  it('cannot be opened below an earlier one, though trailers may cross its reset', () => {
    const { play, stream } = server();
    play(request(5));
    stream(5).abort('cancelled');
    expect(play(headers(5, [['a', 'b']], true))).toEqual(['RST_STREAM 5 CANCEL']);
    expect(play(request(3))).toEqual(goAway('PROTOCOL_ERROR'));
  });

  it('sends a whole reply within its window, and only then asks the client to stop', () => {
    const { play, stream } = server({ answer: false, peer: { 4: 3 } });
    play(request(1));
    stream(1).reply({ status: 404, fields: {} }, Buffer.from('hello'));
    expect(play()).toEqual(['HEADERS 1 404', 'DATA 1 3']);
    expect(play(windowUpdate(1, 2))).toEqual(['DATA 1 2', 'DATA 1 0 end', 'RST_STREAM 1 NO_ERROR']);
  });

  it('is answered with 400 and reset if its request is malformed', () => {
    expect(server().play(headers(1, CONNECT_UDP.slice(1)))).toEqual([
      'HEADERS 1 400 end',
      'RST_STREAM 1 PROTOCOL_ERROR',
    ]);
  });
});

describe('an HTTP/2 connection', () => {
  it('answers PING, and skips frames and settings that it does not know', () => {
    expect(server().play(frame(0x42, 0xff, 9, 'what'), settings({ 0x4a4a: 7 }), ping())).toEqual([
      'SETTINGS 0',
      'PING 0',
    ]);
  });

  it('still answers a request that crosses its GOAWAY', () => {
    const { connection, play, link } = server();
    connection.goAway();
    expect(sent(link)).toEqual(goAway('NO_ERROR'));
    expect(play(request(1))).toContain('HEADERS 1 200');
  });

  it.each<[string, Buffer[], keyof typeof Code]>([
    ['DATA on stream 0', [data(0, 'x')], 'PROTOCOL_ERROR'],
    ['DATA on an idle stream', [data(3, 'x')], 'PROTOCOL_ERROR'],
    ['RST_STREAM on an idle stream', [reset(3)], 'PROTOCOL_ERROR'],
    ['a request on an even stream', [request(4)], 'PROTOCOL_ERROR'],
    ['too much padding', [frame(0, 8, 1, Buffer.of(2), 'x')], 'PROTOCOL_ERROR'],
    ['a frame inside a header block', [frame(1, 0, 3), ping()], 'PROTOCOL_ERROR'],
    ['a stray CONTINUATION', [frame(9, 4, 1)], 'PROTOCOL_ERROR'],
    ['PUSH_PROMISE', [frame(5, 4, 1, uint32(2))], 'PROTOCOL_ERROR'],
    ['a frame size below 16384', [settings({ 5: 100 })], 'PROTOCOL_ERROR'],
    ['a short PING', [frame(6, 0, 0, 'x')], 'FRAME_SIZE_ERROR'],
    ['SETTINGS of five bytes', [frame(4, 0, 0, '12345')], 'FRAME_SIZE_ERROR'],
    ['a window past 2^31', [windowUpdate(0, 2 ** 31 - 1)], 'FLOW_CONTROL_ERROR'],
    ['a bad header block', [frame(1, 4, 3, Buffer.of(0xff))], 'COMPRESSION_ERROR'],
  ])('ends for %s, and closes its streams', (_, frames, code) => {
    const { play, heard } = server();
    play(request(1));
    expect(play(...frames, ping())).toEqual(goAway(code));
    expect(heard(1)).toEqual([expect.stringMatching(/^close: /)]);
  });
});

describe('priority signals on HTTP/2', () => {
  it('sends SETTINGS_NO_RFC7540_PRIORITIES as 1 in its first SETTINGS frame', () => {
    expect(server().greeting[0]!.payload.toString('hex').match(/.{12}/g)).toContain('000900000001');
  });

  it('ends the connection if SETTINGS_NO_RFC7540_PRIORITIES is not 0 or 1', () => {
    expect(
      server({ peer: { 9: 2 } })
        .greeting.at(-1)!
        .payload.readUInt32BE(4),
    ).toBe(Code.PROTOCOL_ERROR);
  });

  it('ends the connection if SETTINGS_NO_RFC7540_PRIORITIES changes', () => {
    expect(server({ peer: { 9: 1 } }).play(settings({ 9: 1 }))).toEqual(['SETTINGS 0']);
    expect(server({ peer: { 9: 1 } }).play(settings({ 9: 0 }))).toEqual(goAway('PROTOCOL_ERROR'));
    expect(server().play(settings({ 9: 1 }))).toEqual(goAway('PROTOCOL_ERROR'));
  });

  it('ignores the priority signals of RFC 7540', () => {
    const { play, heard } = server({ peer: { 9: 1 } });
    const dependency = Buffer.concat([uint32(1), Buffer.of(255)]);
    play(request(1), frame(1, 0x24, 3, dependency, request(3).subarray(9)));
    expect(play(frame(2, 0, 3, dependency), frame(2, 0, 9, dependency))).toEqual([]);
    expect(heard(3)).toEqual([]);
  });

  it('passes on a PRIORITY_UPDATE for an open stream, and discards one for a closed stream', () => {
    const { play, heard } = server();
    play(request(1), request(3), reset(3));
    expect(
      play(priorityUpdate(1, 'u=0, i'), priorityUpdate(3, 'u=1'), priorityUpdate(2 ** 31 + 1, '')),
    ).toEqual([]);
    expect(heard(1)).toEqual(['priority u=0, i', 'priority ']);
    expect(heard(3)).toHaveLength(1);
  });

  it('keeps the newest PRIORITY_UPDATE that comes before its request', () => {
    const { play, heard } = server();
    play(priorityUpdate(3, 'u=1'), priorityUpdate(3, 'u=2'), request(1), request(3));
    expect([heard(1), heard(3)]).toEqual([[], ['priority u=2']]);
  });

  it.each<[string, Buffer, keyof typeof Code]>([
    ['is not on stream 0', frame(0x10, 0, 1, uint32(1), 'u=1'), 'PROTOCOL_ERROR'],
    ['names stream 0', priorityUpdate(0, 'u=1'), 'PROTOCOL_ERROR'],
    ['names an idle push stream', priorityUpdate(2, 'u=1'), 'PROTOCOL_ERROR'],
    ['is too short', frame(0x10, 0, 0, 'abc'), 'FRAME_SIZE_ERROR'],
  ])('ends the connection for a PRIORITY_UPDATE that %s', (_, update, code) => {
    expect(server().play(request(1), update).at(-1)).toBe(`GOAWAY ${code}`);
  });
});
