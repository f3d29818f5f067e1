/** The first bytes from a load balancer, as the listener sees them grow. */
import assert from 'node:assert/strict';
import { isIP } from 'node:net';
import fc from 'fast-check';
import { MAX_HEADER_BYTES, readProxyHeader } from '../../../dataplane/http/tcp/proxy-header.js';
import { inPieces, someBytes, type Target, unlessMalformed } from '../target.js';

export function binaryHeader(command: number, transport: number, body: Buffer): Buffer {
  const fixed = Buffer.of(command, transport, body.length >> 8, body.length & 0xff);
  return Buffer.concat([Buffer.from('0d0a0d0a000d0a515549540a', 'hex'), fixed, body]);
}

const port = fc.nat(0xffff);
const line = fc.oneof(
  fc.tuple(fc.constant('TCP4'), fc.ipV4(), fc.ipV4(), port, port),
  fc.tuple(fc.constant('TCP6'), fc.ipV6(), fc.ipV6(), port, port),
  fc.tuple(fc.constant('UNKNOWN')),
);

const verdictOn = (bytes: Buffer) => unlessMalformed(() => readProxyHeader(bytes) ?? 'incomplete');

export const target: Target = {
  inputs: fc.oneof(
    line.map((words) => Buffer.from(`PROXY ${words.join(' ')}\r\n`)),
    fc
      .tuple(fc.constantFrom(0x20, 0x21), fc.constantFrom(0, 0x11, 0x21, 0x31), someBytes(80))
      .map((parts) => binaryHeader(...parts)),
  ),
  check(input) {
    const whole = verdictOn(input);
    let length = 0;
    for (const piece of inPieces(input)) {
      const early = verdictOn(input.subarray(0, (length += piece.length)));
      if (early !== 'incomplete') assert.deepEqual(early, whole, 'more bytes changed the verdict');
    }
    if (whole === undefined) return 'malformed';
    if (whole === 'incomplete') {
      assert(input.length < MAX_HEADER_BYTES);
      return whole;
    }
    assert(whole.length <= Math.min(input.length, MAX_HEADER_BYTES));
    if (!whole.client) return 'local';
    assert(isIP(whole.client.address) && whole.client.port <= 0xffff);
    return 'proxied';
  },
};
