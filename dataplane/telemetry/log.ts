/** JSON lines on standard output, bounded in rate against peers and in memory against a stalled reader. */
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Level, type Logger, pino, stdTimeFunctions } from 'pino';
import { printable } from '../base/terminal-text.js';
import { TokenBucket } from '../base/token-bucket.js';
import { limitCounter } from './counters.js';

/**
 * The rate of lines that anyone can cause, such as refusals: enough to see a cause, too few to fill a disk.
 */
export const PEER_LINES_PER_SECOND = 20;
export const PEER_LINE_BURST = 200;
/** The most output kept for a slow reader: the access lines of about 20,000 tunnels that close at once. */
export const LOG_BUFFER_BYTES = 8 << 20;
const FLUSH_TIMEOUT_MS = 2000;

const suppressedLines = limitCounter('log_lines');
const droppedLines = limitCounter('log_buffer');

export type Log = Logger;

export function createLog(level: string, output: Writable = process.stdout): Log {
  // A closed standard output must not end the process and its tunnels.
  output.on('error', () => droppedLines.add());
  const write = (line: string): void => {
    if (output.writableLength + line.length > LOG_BUFFER_BYTES) droppedLines.add();
    // JSON does not escape control characters beyond ASCII, and a terminal would obey them.
    else output.write(`${printable(line.trimEnd())}\n`);
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino({ level, base: null, timestamp: stdTimeFunctions.isoTime, formatters }, { write });
}

/** Before an exit: waits for standard output to take what was logged, but not for a stalled reader. */
export async function flushLog(): Promise<void> {
  await Promise.race([new Promise((resolve) => process.stdout.write('', resolve)), sleep(FLUSH_TIMEOUT_MS)]);
}

/** For lines that peers cause. The first line after a gap says how many were `suppressed`. */
export class ThrottledLog {
  private readonly lines = new TokenBucket(PEER_LINES_PER_SECOND, PEER_LINE_BURST);
  private suppressed = 0;

  constructor(private readonly log: Log) {}

  write(level: Level, fields: object, message: string): void {
    if (!this.log.isLevelEnabled(level)) return;
    if (this.lines.take(performance.now())) {
      this.log[level]({ ...fields, suppressed: this.suppressed || undefined }, message);
      this.suppressed = 0;
    } else {
      this.suppressed++;
      suppressedLines.add();
    }
  }
}
