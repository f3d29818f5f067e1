/** Finds the server name (RFC 6066 section 3) in the first bytes of a TLS connection. TLS itself judges the rest. */

/** With post-quantum key shares and a session ticket, a ClientHello takes about 3 KiB. */
export const MAX_HELLO_BYTES = 16 * 1024;

const HANDSHAKE_RECORD = 22;
const RECORD_HEADER_BYTES = 5;
const CLIENT_HELLO = 1;
const MESSAGE_HEADER_BYTES = 4;
const VERSION_AND_RANDOM_BYTES = 34;
const SERVER_NAME = 0;
const HOST_NAME = /^[\w.-]{1,253}$/;

export const INCOMPLETE = Symbol('incomplete');

/** Undefined if `bytes` name no server, are no ClientHello, or have reached the limit without completing one. */
export function serverNameIn(bytes: Buffer): string | undefined | typeof INCOMPLETE {
  const hello = firstMessage(bytes.subarray(0, MAX_HELLO_BYTES));
  if (hello === INCOMPLETE) return bytes.length < MAX_HELLO_BYTES ? INCOMPLETE : undefined;
  if (hello?.[0] !== CLIENT_HELLO) return undefined;

  // The session ID, the cipher suites and the compression methods come first (RFC 8446 section 4.1.2).
  let rest = hello.subarray(MESSAGE_HEADER_BYTES + VERSION_AND_RANDOM_BYTES);
  for (const lengthBytes of [1, 2, 1]) [, rest] = vector(rest, lengthBytes);
  let [extensions] = vector(rest, 2);
  while (extensions.length >= 4) {
    const [value, next] = vector(extensions.subarray(2), 2);
    if (extensions.readUInt16BE() === SERVER_NAME) {
      const [names] = vector(value, 2);
      const name = vector(names.subarray(1), 2)[0].toString('latin1');
      return HOST_NAME.test(name) ? name : undefined;
    }
    extensions = next;
  }
  return undefined;
}

/** A handshake message may be split over several records. */
function firstMessage(bytes: Buffer): Buffer | undefined | typeof INCOMPLETE {
  const message = Buffer.allocUnsafe(bytes.length);
  let length = 0;
  for (let at = 0; at < bytes.length;) {
    if (bytes[at] !== HANDSHAKE_RECORD) return undefined;
    if (at + RECORD_HEADER_BYTES > bytes.length) break;
    const end = at + RECORD_HEADER_BYTES + bytes.readUInt16BE(at + 3);
    if (end > bytes.length) break;
    length += bytes.copy(message, length, at + RECORD_HEADER_BYTES, end);
    const size = length < MESSAGE_HEADER_BYTES ? Infinity : MESSAGE_HEADER_BYTES + message.readUIntBE(1, 3);
    if (length >= size) return message.subarray(0, size);
    at = end;
  }
  return INCOMPLETE;
}

/** Splits off a value that has its length in front. Both parts are empty if it does not fit. */
function vector(bytes: Buffer, lengthBytes: number): [value: Buffer, rest: Buffer] {
  const end = bytes.length < lengthBytes ? Infinity : lengthBytes + bytes.readUIntBE(0, lengthBytes);
  if (end > bytes.length) return [Buffer.alloc(0), Buffer.alloc(0)];
  return [bytes.subarray(lengthBytes, end), bytes.subarray(end)];
}
