import { afterEach, describe, expect, it, vi } from 'vitest';
import { Http3Stream, STOP_SENDING_DELAY_MS, type StreamOwner } from '../../../dataplane/http/h3/stream.js';

afterEach(() => void vi.useRealTimers());

describe('an HTTP/3 stream', () => {
  it.each<[string, (stream: Http3Stream) => void]>([
    ['a refusal', (stream) => stream.respond({ status: 403, fields: {} })],
    ['a reply', (stream) => stream.reply({ status: 200, fields: {} }, Buffer.from('hello'))],
  ])('is forgotten at once after %s, and sends STOP_SENDING only later', (_, answer) => {
    vi.useFakeTimers();
    const calls: string[] = [];
    const note = (call: string) => () => void calls.push(call);
    const quic = {
      write() {},
      setPaused() {},
      finish: note('finish'),
      reset: note('reset'),
      stop: note('stop'),
    };
    const owner: Partial<StreamOwner> = { quic, forget: note('forget') };
    answer(new Http3Stream(owner as StreamOwner, 0)); // a response needs no more of its owner

    vi.advanceTimersByTime(STOP_SENDING_DELAY_MS - 1);
    expect(calls).toEqual(['finish', 'forget']);
    vi.advanceTimersByTime(1);
    expect(calls).toEqual(['finish', 'forget', 'stop']);
  });
});
