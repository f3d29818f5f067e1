/** What an HTTP/2 peer may ask of a connection. docs/limits.md lists them all. */
import { TokenBucket } from '../../base/token-bucket.js';
import { limitCounter } from '../../telemetry/counters.js';
import { Code, ConnectionError } from './frames.js';

/** Our SETTINGS_MAX_FRAME_SIZE. A bulk sender then needs few frames, and few short TLS records. */
export const MAX_FRAME_BYTES = 128 * 1024;

/** HEADERS with its CONTINUATION frames, as sent. Twice the largest `limits.headerBytes`. */
export const MAX_HEADER_BLOCK_BYTES = 128 * 1024;

/** The most that an accepted stream may have in flight: 300 Mbit/s at 100 ms. It starts from 64 KiB. */
export const STREAM_WINDOW = 4 * 1024 * 1024;

/** All that a connection's paused streams can make us hold. Fifteen stalled tunnels block no other. */
export const CONNECTION_WINDOW = 16 * STREAM_WINDOW;

/**
 * Frames that carry no content, at once and then each second. Requests and DATA, in either direction,
 * earn more, so only a peer that sends little else runs out.
 */
export const CONTROL_FRAME_BURST = 10_000;
export const CONTROL_FRAMES_PER_SECOND = 1000;

/**
 * Streams that cost work and come to nothing: reset before their response, malformed, or over the
 * limit. The burst is on top of `limits.tunnelsPerConnection`, and each accepted request earns one.
 */
export const WASTED_STREAM_BURST = 1000;
export const WASTED_STREAMS_PER_SECOND = 100;

/** A Priority Field Value. All three parameters together take 14 bytes. */
export const MAX_PRIORITY_VALUE_BYTES = 256;

const limit = (name: string, message: string) => ({ counter: limitCounter(name), message });

const FATAL = {
  frame: limit('h2_frame_bytes', `a frame is over ${MAX_FRAME_BYTES} bytes`),
  headerBlock: limit('h2_header_block_bytes', `a header block is over ${MAX_HEADER_BLOCK_BYTES} bytes`),
  window: limit('h2_receive_window', 'DATA went past a flow-control window'),
  controlFrames: limit('control_frames', 'too many frames without content'),
  wastedStreams: limit('abandoned_streams', 'too many streams were reset, refused or malformed'),
  earlyPriorities: limit('early_priorities', 'more streams are prioritized than may be open'),
};

/** Counts the event, and returns the error to end the connection with. */
export function exceeded(name: keyof typeof FATAL, code: number = Code.ENHANCE_YOUR_CALM): ConnectionError {
  FATAL[name].counter.add();
  return new ConnectionError(code, FATAL[name].message);
}

/** A token bucket, plus extra tokens that the peer earns by useful work, up to one more burst. */
export class Allowance {
  private readonly bucket: TokenBucket;
  private earned = 0;

  constructor(
    private readonly burst: number,
    perSecond: number,
  ) {
    this.bucket = new TokenBucket(perSecond, burst);
  }

  earn(amount: number): void {
    this.earned = Math.min(this.burst, this.earned + amount);
  }

  spend(): boolean {
    if (this.earned === 0) return this.bucket.take(performance.now());
    this.earned--;
    return true;
  }
}
