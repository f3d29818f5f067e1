import type { FieldLine } from '../header-coding/field-line.js';
import { STATUS_CODES } from '../../base/node-http.js';

export function encodeResponseHead(status: number, lines: readonly FieldLine[]): Buffer {
  const text = lines.map(([name, value]) => `${name}: ${value.replace(/[\r\n\0]/g, ' ')}\r\n`).join('');
  return Buffer.from(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n${text}\r\n`, 'latin1');
}
