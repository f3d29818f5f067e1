/** The first bytes of a TLS connection, as the listener sees them grow. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { INCOMPLETE, MAX_HELLO_BYTES, serverNameIn } from '../../../dataplane/http/tcp/client-hello.js';
import { inPieces, joined, someBytes, type Target } from '../target.js';

function vector(lengthBytes: number, ...parts: Buffer[]): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(lengthBytes), ...parts]);
  bytes.writeUIntBE(bytes.length - lengthBytes, 0, lengthBytes);
  return bytes;
}

const otherExtension = fc.tuple(fc.integer({ min: 1, max: 255 }), someBytes(300));
const otherExtensions = joined(
  otherExtension.map(([type, value]) => Buffer.concat([Buffer.of(0, type), vector(2, value)])),
  6,
);

export const hellos = fc
  .tuple(fc.domain(), someBytes(32), otherExtensions, otherExtensions, fc.integer({ min: 3, max: 2000 }))
  .map(([name, session, before, after, recordSize]) => {
    const names = vector(2, vector(2, Buffer.of(0), vector(2, Buffer.from(name))));
    const suites = [vector(1, session), vector(2, Buffer.of(0x13, 1)), vector(1, Buffer.of(0))];
    const body = vector(3, Buffer.alloc(34, 3), ...suites, vector(2, before, Buffer.of(0, 0), names, after));
    const message = Buffer.concat([Buffer.of(1), body]);
    const records = [];
    for (let at = 0; at < message.length; at += recordSize)
      records.push(Buffer.of(22, 3, 1), vector(2, message.subarray(at, at + recordSize)));
    return { name, bytes: Buffer.concat(records) };
  });

export const target: Target = {
  inputs: hellos.map(({ bytes }) => bytes),
  check(input) {
    const whole = serverNameIn(input);
    let length = 0;
    for (const piece of inPieces(input).slice(0, 64)) {
      const early = serverNameIn(input.subarray(0, (length += piece.length)));
      assert(early === INCOMPLETE || early === whole, 'more bytes changed the verdict');
    }
    if (whole === INCOMPLETE) {
      assert(input.length < MAX_HELLO_BYTES);
      return 'incomplete';
    }
    if (whole === undefined) return 'no name';
    assert.match(whole, /^[\w.-]{1,253}$/);
    return 'named';
  },
};
