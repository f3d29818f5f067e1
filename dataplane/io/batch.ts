/** The memory shared with the addon. native/src/batch.rs describes the same layout. */

/** An event is its kind, an id, `a`, and the start and end of its bytes in the arena. */
export const EVENT_WIDTH = 5;
/** A command is its kind, an id, `a`, `b`, and the start and end of its bytes in the arena. */
export const COMMAND_WIDTH = 6;

export enum Event {
  Packet,
  Run,
  SocketError,
  Connected,
  Closed,
  Datagram,
  StreamData,
  StreamEnd,
  StreamReset,
  StreamStopped,
  StreamBlocked,
  StreamWritable,
  StreamsAvailable,
  Credit,
  Count,
}

export enum Command {
  Send,
  HandOff,
  CloseSource,
  Datagram,
  StreamWrite,
  StreamFinish,
  StreamReset,
  StreamStop,
  StreamPause,
  CloseConnection,
  Trust,
}

/** The columns of a QUIC connection's row in `links`. */
export const LINK_WIDTH = 4;
export const CREDIT = 0;
export const YIELDING_CREDIT = 1;
export const MAX_DATAGRAM = 2;
/** Ours to set: 1 asks for an event when there is credit, 2 when there is yielding credit. */
export const WAITING = 3;

// A batch ends after 256 KiB or 1024 events, but its last read can bring 32 messages of 64 KiB, each of
// up to 128 packets. Pages that are never touched take no memory.
const MAX_EVENTS = 8192;
/** The arena holds what was received up to here, and after it copies of what is to be sent. */
export const OUTBOX_START = 2560 * 1024;
export const OUTBOX_END = OUTBOX_START + 512 * 1024;
export const MAX_COMMANDS = 4096;
export const MAX_QUIC_CONNECTIONS = 262_144;
/** Room for the integers before a datagram's payload. */
export const MAX_HEAD = 32;

export const arena = Buffer.alloc(OUTBOX_END);
export const events = new Int32Array(MAX_EVENTS * EVENT_WIDTH);
export const commands = new Int32Array(MAX_COMMANDS * COMMAND_WIDTH);
export const links = new Int32Array(MAX_QUIC_CONNECTIONS * LINK_WIDTH);
