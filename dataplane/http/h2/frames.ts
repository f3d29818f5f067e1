/** The numbers of HTTP/2 (RFC 9113), of Extended CONNECT (RFC 8441) and of priorities (RFC 9218). */
import { MalformedError } from '../../wire/malformed.js';

export const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
export const FRAME_HEADER_BYTES = 9;
export const INITIAL_WINDOW = 65_535;
export const INITIAL_MAX_FRAME = 16_384;
export const MAX_INT31 = 0x7fff_ffff;

export const Frame = {
  DATA: 0x0,
  HEADERS: 0x1,
  PRIORITY: 0x2,
  RST_STREAM: 0x3,
  SETTINGS: 0x4,
  PUSH_PROMISE: 0x5,
  PING: 0x6,
  GOAWAY: 0x7,
  WINDOW_UPDATE: 0x8,
  CONTINUATION: 0x9,
  PRIORITY_UPDATE: 0x10,
} as const;

export const Flag = { END_STREAM: 0x1, ACK: 0x1, END_HEADERS: 0x4, PADDED: 0x8, PRIORITY: 0x20 } as const;

export const Setting = {
  ENABLE_PUSH: 0x2,
  MAX_CONCURRENT_STREAMS: 0x3,
  INITIAL_WINDOW_SIZE: 0x4,
  MAX_FRAME_SIZE: 0x5,
  MAX_HEADER_LIST_SIZE: 0x6,
  ENABLE_CONNECT_PROTOCOL: 0x8,
  NO_RFC7540_PRIORITIES: 0x9,
} as const;

export const Code = {
  NO_ERROR: 0x0,
  PROTOCOL_ERROR: 0x1,
  INTERNAL_ERROR: 0x2,
  FLOW_CONTROL_ERROR: 0x3,
  STREAM_CLOSED: 0x5,
  FRAME_SIZE_ERROR: 0x6,
  REFUSED_STREAM: 0x7,
  CANCEL: 0x8,
  COMPRESSION_ERROR: 0x9,
  CONNECT_ERROR: 0xa,
  ENHANCE_YOUR_CALM: 0xb,
} as const;

export function codeName(code: number): string {
  return Object.entries(Code).find(([, value]) => value === code)?.[0] ?? `error 0x${code.toString(16)}`;
}

const MEANINGS: Partial<Record<number, string>> = {
  [Code.NO_ERROR]: 'it reported no error',
  [Code.PROTOCOL_ERROR]: 'it found a protocol error',
  [Code.INTERNAL_ERROR]: 'it had an internal error',
  [Code.FLOW_CONTROL_ERROR]: 'a flow-control window was exceeded',
  [Code.STREAM_CLOSED]: 'a frame came after the end of a stream',
  [Code.FRAME_SIZE_ERROR]: 'a frame had the wrong size',
  [Code.REFUSED_STREAM]: 'it refused the request before reading it',
  [Code.CANCEL]: 'it cancelled the request',
  [Code.COMPRESSION_ERROR]: 'it could not decode a header section',
  [Code.CONNECT_ERROR]: 'the tunnelled connection failed',
  [Code.ENHANCE_YOUR_CALM]: 'a limit on load was exceeded',
};

/** The code of a peer's RST_STREAM or GOAWAY, in words for logs and users. "It" is the peer. */
export function explainCode(code: number): string {
  return MEANINGS[code] ?? `it gave the HTTP/2 error code 0x${code.toString(16)}`;
}

/** Ends the connection with a GOAWAY that carries the code and the message (section 5.4.1). */
export class ConnectionError extends MalformedError {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function protocolError(message: string): ConnectionError {
  return new ConnectionError(Code.PROTOCOL_ERROR, message);
}
