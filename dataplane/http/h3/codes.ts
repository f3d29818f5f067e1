/** The numbers of HTTP/3 (RFC 9114), QPACK (RFC 9204) and their extensions. */
import { MalformedError } from '../../wire/malformed.js';
import { encodeVarints } from '../../wire/varint.js';

export const ALPN = 'h3';

export const FRAME = {
  data: 0x00,
  headers: 0x01,
  cancelPush: 0x03,
  settings: 0x04,
  pushPromise: 0x05,
  goAway: 0x07,
  maxPushId: 0x0d,
  priorityUpdate: 0xf0700,
  pushPriorityUpdate: 0xf0701,
  /** Of h3-datagram-02, for the method CONNECT-IP. */
  capsule: 0xffcab5,
} as const;

/** The frames above, and those of HTTP/2 that HTTP/3 forbids. Out of its place, each is an error. */
export const KNOWN_FRAMES: ReadonlySet<number> = new Set([...Object.values(FRAME), 0x02, 0x06, 0x08, 0x09]);

export const STREAM = { control: 0x00, push: 0x01, qpackEncoder: 0x02, qpackDecoder: 0x03 } as const;

export const ERROR = {
  datagram: 0x33,
  none: 0x100,
  generalProtocol: 0x101,
  internal: 0x102,
  streamCreation: 0x103,
  closedCriticalStream: 0x104,
  frameUnexpected: 0x105,
  frame: 0x106,
  excessiveLoad: 0x107,
  id: 0x108,
  settings: 0x109,
  missingSettings: 0x10a,
  requestRejected: 0x10b,
  requestCancelled: 0x10c,
  requestIncomplete: 0x10d,
  message: 0x10e,
  connect: 0x10f,
  qpackDecompression: 0x200,
  qpackEncoderStream: 0x201,
} as const;

/** A fault of the peer that ends the whole connection. */
export class ConnectionError extends MalformedError {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function unexpectedFrame(type: number, place: string): ConnectionError {
  return new ConnectionError(ERROR.frameUnexpected, `a frame of type 0x${type.toString(16)} ${place}`);
}

/** Runs a parser, and gives its fault the code that HTTP/3 has for it. */
export function orConnectionError<T>(code: number, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    if (!(error instanceof MalformedError) || error instanceof ConnectionError) throw error;
    throw new ConnectionError(code, error.message);
  }
}

export function encodeFrame(type: number, payload: Uint8Array): Buffer {
  return Buffer.concat([encodeVarints(type, payload.length), payload]);
}
