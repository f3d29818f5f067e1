/** The memory that an engine shares with the addon. native/boundary.ts says what its numbers mean. */
import { CommandColumn, EventColumn, LinkColumn } from '../native/boundary.js';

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

export class BatchMemory {
  readonly arena = Buffer.alloc(OUTBOX_END);
  readonly events = new Int32Array(MAX_EVENTS * EventColumn.Width);
  readonly commands = new Int32Array(MAX_COMMANDS * CommandColumn.Width);
  readonly links = new Int32Array(MAX_QUIC_CONNECTIONS * LinkColumn.Width);
}
