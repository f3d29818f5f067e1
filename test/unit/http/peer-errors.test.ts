import { describe, expect, it } from 'vitest';
import { explainClose, explainCode } from '../../../dataplane/http/h3/peer-errors.js';

describe("an HTTP/3 peer's error", () => {
  it.each([
    [0x10c, 'it cancelled the request'],
    [0x10f, 'the tunnelled connection failed'],
    [0x21, 'it gave the HTTP/3 error code 0x21'],
  ])('is put in words for a reset with %i', (code, words) => {
    expect(explainCode(code)).toBe(words);
  });

  it.each([
    ['', 256, 'the peer closed the connection'],
    ['', 0, 'the peer closed the connection'],
    ['', 258, 'the peer closed the connection: it had an internal error'],
    [
      'too many connections',
      263,
      'the peer closed the connection: a limit on load was exceeded (too many connections)',
    ],
    ['timed out', undefined, 'timed out'],
  ])('is put in words for the close "%s" with the code %s', (reason, code, words) => {
    expect(explainClose(reason, code)).toBe(words);
  });
});
