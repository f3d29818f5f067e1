import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import * as limits from '../../../dataplane/http/h2/limits.js';
import { counter } from '../../../dataplane/telemetry/counters.js';
import { CONNECT_UDP } from '../../fuzz/field-lines.js';
import {
  data,
  frame,
  headers,
  ping,
  priorityUpdate,
  reset,
  settings,
  windowUpdate,
} from '../../fuzz/http2-wire.js';
import { goAway, request, server, times, watchLimit } from './http2-fixture.js';

beforeAll(() => void vi.useFakeTimers({ toFake: ['performance'] }));
afterAll(() => void vi.useRealTimers());

const CALM = goAway('ENHANCE_YOUR_CALM');
const odd = (index: number) => 2 * index + 1;
const content = (id: number, size: number) =>
  times(Math.ceil(size / 65_536), (i) => data(id, Buffer.alloc(Math.min(65_536, size - i * 65_536))));

describe('the limits of HTTP/2', () => {
  it('answers 431 to a header section one byte too large, and goes on', () => {
    const passed = watchLimit('header_bytes');
    const room = 1024 - CONNECT_UDP.flat().join('').length - 6 * 32 - 1;
    const sized = (id: number, size: number) => headers(id, [...CONNECT_UDP, ['x', 'x'.repeat(size)]]);
    expect(server().play(sized(1, room + 1), sized(3, room))).toEqual(
      expect.arrayContaining(['HEADERS 1 431 end', 'HEADERS 3 200']),
    );
    expect(passed()).toBe(1);
  });

  it('bounds a header block that never ends', () => {
    const passed = watchLimit('h2_header_block_bytes');
    const { play } = server();
    expect(play(frame(1, 0, 1, Buffer.alloc(limits.MAX_HEADER_BLOCK_BYTES - 18)), frame(9, 0, 1))).toEqual(
      [],
    );
    expect(play(frame(9, 0, 1))).toEqual(CALM);
    expect(passed()).toBe(1);
  });

  it('bounds the size of a frame', () => {
    const passed = watchLimit('h2_frame_bytes');
    const { play } = server();
    expect(play(frame(0x42, 0, 0, Buffer.alloc(limits.MAX_FRAME_BYTES)))).toEqual([]);
    expect(play(frame(0x42, 0, 0, Buffer.alloc(limits.MAX_FRAME_BYTES + 1)))).toEqual(
      goAway('FRAME_SIZE_ERROR'),
    );
    expect(passed()).toBe(1);
  });

  it('refuses a stream past the limit, and takes one again when another closes', () => {
    const passed = watchLimit('tunnels_per_connection');
    const { play } = server({ streams: 2, answer: false });
    expect(play(request(1), request(3), request(5), reset(1), request(7))).toEqual([
      'RST_STREAM 5 REFUSED_STREAM',
    ]);
    expect(passed()).toBe(1);
  });

  it('ends the connection when idle prioritized streams and open ones pass SETTINGS_MAX_CONCURRENT_STREAMS', () => {
    const passed = watchLimit('early_priorities');
    const { play } = server({ streams: 3, answer: false });
    // Opening stream 5 closes the idle 1 and 3.
    expect(
      play(
        priorityUpdate(1, ''),
        priorityUpdate(3, ''),
        request(5),
        priorityUpdate(7, ''),
        priorityUpdate(9, ''),
      ),
    ).toEqual([]);
    expect(play(priorityUpdate(11, ''))).toEqual(goAway('PROTOCOL_ERROR'));
    expect(passed()).toBe(1);
  });

  it('ignores and counts a priority value that is too long', () => {
    const ignored = counter('masque_ignored_priority_signals_total');
    const before = ignored.value;
    const { play, heard } = server();
    const longest = 'a'.repeat(limits.MAX_PRIORITY_VALUE_BYTES);
    play(request(1), priorityUpdate(1, longest), priorityUpdate(1, `${longest}a`));
    expect(heard(1)).toEqual([`priority ${longest}`]);
    expect(ignored.value - before).toBe(1);
  });

  it.each([
    ['reset before their response', (id: number) => Buffer.concat([request(id), reset(id)])],
    ['malformed', (id: number) => headers(id, [])],
  ])('bounds streams that are %s, at once and each second', (_, waste) => {
    const passed = watchLimit('abandoned_streams');
    const { play, link } = server({ streams: 10, answer: false });
    let next = 0;
    play(times(10 + limits.WASTED_STREAM_BURST, () => waste(odd(next++))));
    vi.advanceTimersByTime(1000);
    play(times(limits.WASTED_STREAMS_PER_SECOND, () => waste(odd(next++))));
    expect(link.closed).toBe(false);
    expect(play(waste(odd(next))).slice(-1)).toEqual(CALM);
    expect(passed()).toBe(1);
  });

  it('lets a client close any number of accepted tunnels by resetting them', () => {
    const { play, link } = server();
    play(times(limits.CONTROL_FRAME_BURST + 1, (i) => Buffer.concat([request(odd(i)), reset(odd(i))])));
    expect(link.closed).toBe(false);
  });

  it.each([
    ['PING', ping()],
    ['SETTINGS', settings()],
    ['PRIORITY_UPDATE', priorityUpdate(1, 'u=1')],
    ['WINDOW_UPDATE', windowUpdate(0, 1)],
    ['empty DATA', data(1, '')],
    ['unknown', frame(0x42, 0, 0)],
  ])('bounds a flood of %s frames', (_, flood) => {
    const passed = watchLimit('control_frames');
    const { play, link } = server({ answer: false });
    // SETTINGS and the request are the first two.
    play(
      request(1),
      times(limits.CONTROL_FRAME_BURST - 2, () => flood),
    );
    expect(link.closed).toBe(false);
    expect(play(flood)).toEqual(CALM);
    expect(passed()).toBe(1);
  });

  it('gives a stream only the initial window until it is accepted', () => {
    const passed = watchLimit('h2_receive_window');
    const { play } = server({ answer: false });
    expect(play(request(1), content(1, 65_535))).toEqual([]);
    expect(play(data(1, 'x'))).toEqual(goAway('FLOW_CONTROL_ERROR'));
    expect(passed()).toBe(1);
  });

  it("renews a paused stream's window only when it resumes", () => {
    const { play, stream } = server();
    play(request(1));
    stream(1).pause();
    expect(play(content(1, limits.STREAM_WINDOW))).toEqual([]);
    stream(1).resume();
    expect(play()).toEqual(['WINDOW_UPDATE 0', 'WINDOW_UPDATE 1']);
  });

  it("holds all paused streams together to the connection's window", () => {
    const { play, stream } = server();
    const full = limits.CONNECTION_WINDOW / limits.STREAM_WINDOW;
    for (let i = 0; i <= full; i++) {
      play(request(odd(i)));
      stream(odd(i)).pause();
      if (i < full) expect(play(content(odd(i), limits.STREAM_WINDOW))).toEqual([]);
    }
    expect(play(data(odd(full), 'x'))).toEqual(goAway('FLOW_CONTROL_ERROR'));
  });
});
