import { Writable } from 'node:stream';
import { afterEach, expect, it, vi } from 'vitest';
import { withoutAddresses } from '../../../dataplane/proxy/control/admission/access-log.js';
import { limitCounter } from '../../../dataplane/telemetry/counters.js';
import {
  createLog,
  LOG_BUFFER_BYTES,
  PEER_LINE_BURST,
  ThrottledLog,
} from '../../../dataplane/telemetry/log.js';

afterEach(() => void vi.restoreAllMocks());

function capture() {
  const lines: string[] = [];
  const output = new Writable({ write: (chunk, _, done) => (lines.push(String(chunk)), done()) });
  return { lines, log: createLog('info', output) };
}

it('keeps hostile text on one line of printable JSON', () => {
  const { lines, log } = capture();
  const identity = '"}\n{"level":"error"} \x1b[2J \x9b2J \u2028 \u202e %s';
  log.info({ identity }, 'tunnel');
  expect(lines).toEqual([expect.stringMatching(/^[ -~]+\n$/)]);
  expect(JSON.parse(lines[0]!)).toMatchObject({ level: 'info', identity });
});

it('rations the lines that peers cause, and says how many it left out', () => {
  const { lines, log } = capture();
  const throttled = new ThrottledLog(log);
  const clock = vi.spyOn(performance, 'now').mockReturnValue(1000);
  for (let i = 0; i < PEER_LINE_BURST + 3; i++) throttled.write('warn', {}, 'refused');
  expect([lines.length, limitCounter('log_lines').value]).toEqual([PEER_LINE_BURST, 3]);
  clock.mockReturnValue(1100);
  throttled.write('warn', {}, 'refused');
  expect(JSON.parse(lines.at(-1)!).suppressed).toBe(3);
});

it('holds a bounded amount for a reader that has stalled', () => {
  const output = new Writable({ write() {} });
  const log = createLog('info', output);
  const write = () => log.info('x'.repeat(LOG_BUFFER_BYTES / 8 - 100));
  for (let i = 0; i < 8; i++) write();
  expect(limitCounter('log_buffer').value).toBe(0);
  write();
  expect(limitCounter('log_buffer').value).toBe(1);
  expect(output.writableLength).toBeLessThanOrEqual(LOG_BUFFER_BYTES);
});

it('takes addresses out of error messages', () => {
  expect(withoutAddresses('connect ECONNREFUSED 192.0.2.1:80')).toBe('connect ECONNREFUSED ADDRESS');
  expect(withoutAddresses('from [2001:db8::1]:443: bad frame 0x10')).toBe(
    'from [ADDRESS]:443: bad frame 0x10',
  );
  expect(withoutAddresses('192.0.2.1:80: dead, as is 192.0.2.2.')).toBe('ADDRESS dead, as is ADDRESS');
});
