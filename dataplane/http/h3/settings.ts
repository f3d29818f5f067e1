import { FieldReader, encodeVarints } from '../../wire/varint.js';
import { ConnectionError, ERROR, FRAME, STREAM, encodeFrame } from './codes.js';

const MAX_FIELD_SECTION_SIZE = 0x06;
const ENABLE_CONNECT_PROTOCOL = 0x08;
/** H3_DATAGRAM of RFC 9297, then of its drafts. Real clients send old and new together. */
const H3_DATAGRAM = [0x33, 0xffd277, 0xffd276, 0x276];
/** The settings of HTTP/2 that HTTP/3 forbids (RFC 9114 section 7.2.4.1). */
const RESERVED = [0x00, 0x02, 0x03, 0x04, 0x05];

export interface Settings {
  readonly datagrams: boolean;
  readonly extendedConnect: boolean;
}

/** The start of our control stream. QPACK's table capacity keeps its default of 0. */
export function controlStreamStart(side: 'server' | 'client', maxFieldSection: number): Buffer {
  const settings = encodeVarints(
    MAX_FIELD_SECTION_SIZE,
    maxFieldSection,
    ...(side === 'server' ? [ENABLE_CONNECT_PROTOCOL, 1] : []),
    ...H3_DATAGRAM.flatMap((id) => [id, 1]),
  );
  return Buffer.concat([encodeVarints(STREAM.control), encodeFrame(FRAME.settings, settings)]);
}

export function parseSettings(payload: Buffer): Settings {
  const values = new Map<number, number>();
  for (const reader = new FieldReader(payload, 'SETTINGS'); !reader.done;) {
    const [id, value] = [reader.varint(), reader.varint()];
    const fault = (text: string): Error =>
      new ConnectionError(ERROR.settings, `the setting 0x${id.toString(16)} ${text}`);
    if (RESERVED.includes(id)) throw fault('belongs to HTTP/2');
    // Large identifiers are rounded, so two different ones can look alike.
    if (values.has(id) && Number.isSafeInteger(id)) throw fault('is repeated');
    if (value > 1 && (id === ENABLE_CONNECT_PROTOCOL || id === H3_DATAGRAM[0])) throw fault('must be 0 or 1');
    values.set(id, value);
  }
  return {
    datagrams: H3_DATAGRAM.some((id) => values.get(id) === 1),
    extendedConnect: values.get(ENABLE_CONNECT_PROTOCOL) === 1,
  };
}
