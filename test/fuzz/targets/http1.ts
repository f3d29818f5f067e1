/**
 * Requests on one HTTP/1.1 connection. Each that would be passed on is written out as for an origin and parsed
 * again: it must still be that one request, with no field that is for the proxy alone.
 */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { readHttp1Request } from '../../../dataplane/http/h1/request-head.js';
import { RequestParser } from '../../../dataplane/http/h1/request-parser.js';
import { type OriginRequest, toOrigin } from '../../../dataplane/proxy/worker/http/forwarded-heads.js';
import { isForwarded, type RequestHead } from '../../../dataplane/wire/http-message.js';
import { inPieces, joined, type Target, unlessMalformed } from '../target.js';

const FIELDS = [
  ...['Host: a.test', 'Cookie: a=1', 'Proxy-Authorization: Bearer t', 'X-Key: t', 'Max-Forwards: 1'],
  ...['Connection: Upgrade, Host', 'Connection: content-length', 'Upgrade: h2c', 'Upgrade: connect-udp'],
  ...['Expect: 100-continue', 'Content-Length: 5', 'Transfer-Encoding: chunked'],
];

const request = fc
  .tuple(
    fc.constantFrom('GET', 'POST', 'OPTIONS', 'CONNECT'),
    fc.constantFrom('http://a.test/b?c', 'http://[::1]:80', 'http://a.test?q', '/', 'a.test:443'),
    fc.shuffledSubarray(FIELDS, { maxLength: 4 }),
  )
  .map(([method, url, fields]) => {
    const content = fields.some((field) => /^(Content|Transfer)-/.test(field)) ? '0\r\n\r\n' : '';
    return Buffer.from(`${[`${method} ${url} HTTP/1.1`, ...fields].join('\r\n')}\r\n\r\n${content}`);
  });

/** Undefined stands for a request that is refused, which is the last. */
function parse(pieces: Buffer[]): (RequestHead | undefined)[] {
  const heads: (RequestHead | undefined)[] = [];
  const parser = new RequestParser(65_536, {
    onMessage: (message) => heads.push(unlessMalformed(() => readHttp1Request(message, false))),
    onUpgrade: (message) => heads.push(unlessMalformed(() => readHttp1Request(message, true))),
    onError: () => heads.push(undefined),
  });
  for (const piece of pieces) parser.push(piece);
  parser.close();
  return heads.slice(0, heads.indexOf(undefined) + 1 || undefined);
}

function checkPassedOn({ method, path, lines }: OriginRequest): void {
  for (const [name] of lines)
    assert.doesNotMatch(
      name,
      /^(proxy-authorization|x-key|connection|upgrade|content-length|transfer-encoding)$/,
    );
  const text = [`${method} ${path} HTTP/1.1`, ...lines.map((line) => line.join(': ')), '', ''].join('\r\n');
  const [again, ...more] = parse([Buffer.from(text, 'latin1')]);
  assert.deepEqual([again?.method, again?.path, more], [method, path, []]);
}

export const target: Target = {
  inputs: joined(request, 3),
  check(input) {
    let outcome = 'nothing';
    for (const head of parse(inPieces(input))) {
      const forwarded = head && isForwarded(head) && unlessMalformed(() => toOrigin(head, '1.1', 'x-key'));
      if (forwarded) checkPassedOn(forwarded);
      outcome = forwarded ? 'passed on' : head?.method === 'CONNECT' ? 'tunnel' : 'refused';
    }
    return outcome;
  },
};
