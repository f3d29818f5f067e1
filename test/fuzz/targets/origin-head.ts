/** The head of an origin's response, as Node's client gives it: the status, then names and values, a line each. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { toClient } from '../../../dataplane/proxy/worker/http/forwarded-heads.js';
import { type Target, unlessMalformed } from '../target.js';

const FIELDS = [
  ...['Set-Cookie\na=1', 'Content-Length\n5', 'Content-Length\n05 ', 'Transfer-Encoding\nchunked'],
  ...['Connection\nSet-Cookie, Content-Length', 'Keep-Alive\ntimeout=5', 'Proxy-Authenticate\nBasic'],
];

export const target: Target = {
  inputs: fc
    .tuple(fc.constantFrom(100, 101, 200, 204, 407), fc.shuffledSubarray(FIELDS, { maxLength: 4 }))
    .map(([status, fields]) => Buffer.from([status, ...fields].join('\n'))),
  check(input) {
    const [status = '', ...rawHeaders] = input.toString('latin1').split('\n');
    if (rawHeaders.length % 2) rawHeaders.push('');
    const head = { statusCode: parseInt(status) || 0, httpVersion: '1.1', rawHeaders };
    const lines = unlessMalformed(() => toClient(head, '192.0.2.1:80'));
    if (!lines) return 'refused';
    // HTTP/2 forbids these (RFC 9113 section 8.2), and a second length would put HTTP/1.1 out of step.
    for (const [name, value] of lines) {
      assert.doesNotMatch(
        name,
        /^(connection|keep-alive|transfer-encoding|upgrade|proxy-authenticate)$|[A-Z]/,
      );
      assert.doesNotMatch(value, /^[ \t]|[ \t]$/);
    }
    assert.match(
      lines.flatMap(([name, value]) => (name === 'content-length' ? [value] : [])).join(),
      /^\d*$/,
    );
    return 'passed on';
  },
};
