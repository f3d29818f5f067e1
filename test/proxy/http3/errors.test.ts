/** The errors that RFC 9114, 9204, 9218 and 9297 require of a server, with their codes. */
import { afterEach, describe, expect, it } from 'vitest';
import {
  bytes,
  FRAME,
  H3,
  requestFields,
  settingsFrame,
  tlv,
  udpRequest,
  varint,
} from '../../peers/index.js';
import type { ConnectOptions, Connection, Fields } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';

const [CANCEL_PUSH, PUSH_PROMISE, MAX_PUSH_ID, PUSH_PRIORITY_UPDATE] = [0x03, 0x05, 0x0d, 0xf0701];
const [CONTROL, PUSH, QPACK_ENCODER, QPACK_DECODER] = [0, 1, 2, 3].map((type) => varint(type));
const GREASE = 0x1f * 1000 + 0x21;
const update = (id: number, type = FRAME.PRIORITY_UPDATE) => tlv(type, varint(id), 'u=1');

type Offence = [
  what: string,
  error: keyof typeof H3,
  commit: (c: Connection) => Promise<unknown>,
  options?: ConnectOptions,
];

const onControl = (frame: Buffer) => (c: Connection) => c.sendControl(frame);
const onRequest = (frame: Buffer) => async (c: Connection) => (await c.open()).write(frame);
const asFirstFrame = (frame: Buffer): [Offence[2], ConnectOptions] => [
  (c) => c.openUni(CONTROL!, frame),
  { settings: false },
];

const OF_PRIORITIES: Offence[] = [
  ['on a request stream', 'FRAME_UNEXPECTED', onRequest(update(0))],
  ['for a push, on a request stream', 'FRAME_UNEXPECTED', onRequest(update(0, PUSH_PRIORITY_UPDATE))],
  ["for a server's stream", 'ID_ERROR', onControl(update(1))],
  ['for a unidirectional stream', 'ID_ERROR', onControl(update(2))],
  ['beyond the stream limit', 'ID_ERROR', onControl(update(4 * 1_000_000))],
  ['for a push that was not promised', 'ID_ERROR', onControl(update(0, PUSH_PRIORITY_UPDATE))],
  ['without an element ID', 'FRAME_ERROR', onControl(tlv(FRAME.PRIORITY_UPDATE))],
];

const OF_HTTP3: Offence[] = [
  ['a control stream that does not begin with SETTINGS', 'MISSING_SETTINGS', ...asFirstFrame(update(0))],
  ['an unknown frame before SETTINGS', 'MISSING_SETTINGS', ...asFirstFrame(tlv(GREASE))],
  ['a setting of HTTP/2', 'SETTINGS_ERROR', ...asFirstFrame(settingsFrame({ 0x02: 1 }))],
  ['H3_DATAGRAM of 2', 'SETTINGS_ERROR', ...asFirstFrame(settingsFrame({ 0x33: 2 }))],
  [
    'H3_DATAGRAM without QUIC datagrams',
    'SETTINGS_ERROR',
    (c) => c.sendSettings(),
    { settings: false, noDatagrams: true },
  ],
  ['SETTINGS cut short', 'FRAME_ERROR', ...asFirstFrame(tlv(FRAME.SETTINGS, varint(0x33)))],
  ['a second SETTINGS', 'FRAME_UNEXPECTED', onControl(settingsFrame({}))],
  ['a second control stream', 'STREAM_CREATION_ERROR', (c) => c.sendSettings()],
  [
    'a second encoder stream',
    'STREAM_CREATION_ERROR',
    (c) => c.openUni(QPACK_ENCODER!).then(() => c.openUni(QPACK_ENCODER!)),
  ],
  ['a push stream', 'STREAM_CREATION_ERROR', (c) => c.openUni(PUSH!, varint(0))],
  ['the end of the control stream', 'CLOSED_CRITICAL_STREAM', (c) => c.control!.end()],
  [
    'the end of the decoder stream',
    'CLOSED_CRITICAL_STREAM',
    async (c) => (await c.openUni(QPACK_DECODER!)).end(),
  ],
  ['DATA on the control stream', 'FRAME_UNEXPECTED', onControl(tlv(FRAME.DATA, 'x'))],
  ['HEADERS on the control stream', 'FRAME_UNEXPECTED', onControl(tlv(FRAME.HEADERS, '\0\0'))],
  ['a frame of HTTP/2 on the control stream', 'FRAME_UNEXPECTED', onControl(tlv(0x06, 'ping'))],
  ['a frame of HTTP/2 on a request stream', 'FRAME_UNEXPECTED', onRequest(tlv(0x08, 'grow'))],
  ['GOAWAY with bytes left over', 'FRAME_ERROR', onControl(tlv(FRAME.GOAWAY, varint(0), 'x'))],
  [
    'a GOAWAY that grows',
    'ID_ERROR',
    onControl(bytes(tlv(FRAME.GOAWAY, varint(1)), tlv(FRAME.GOAWAY, varint(2)))),
  ],
  [
    'a MAX_PUSH_ID that shrinks',
    'ID_ERROR',
    onControl(bytes(tlv(MAX_PUSH_ID, varint(2)), tlv(MAX_PUSH_ID, varint(1)))),
  ],
  ['CANCEL_PUSH for a push that was not promised', 'ID_ERROR', onControl(tlv(CANCEL_PUSH, varint(0)))],
  ['DATA before HEADERS', 'FRAME_UNEXPECTED', onRequest(tlv(FRAME.DATA, 'x'))],
  ['SETTINGS on a request stream', 'FRAME_UNEXPECTED', onRequest(settingsFrame({}))],
  ['PUSH_PROMISE', 'FRAME_UNEXPECTED', onRequest(tlv(PUSH_PROMISE, varint(0)))],
  [
    'a stream that ends inside a frame',
    'FRAME_ERROR',
    async (c) => {
      const stream = await c.open();
      await stream.write(tlv(FRAME.HEADERS, 'abcdef').subarray(0, 4));
      await stream.end();
    },
  ],
  [
    'a reference to the dynamic table',
    'QPACK_DECOMPRESSION_FAILED',
    onRequest(tlv(FRAME.HEADERS, Buffer.of(2, 0, 0x80))),
  ],
  [
    'a dynamic table above the capacity of 0',
    'QPACK_ENCODER_STREAM_ERROR',
    (c) => c.openUni(QPACK_ENCODER!, Buffer.of(0x21)),
  ],
  ['an empty datagram', 'DATAGRAM_ERROR', (c) => c.sendDatagrams([varint(64).subarray(0, 1)])],
  [
    'a quarter stream ID of 2^60',
    'DATAGRAM_ERROR',
    (c) => c.sendDatagrams([bytes(varint(2n ** 60n), varint(0))]),
  ],
];

describe.runIf(canRun('HTTP/3 errors', 'go', 'python3'))('HTTP/3', () => {
  const stage = shared(async (lab) => {
    const stage = await loopbackStage(lab);
    return { ...stage, bystander: await stage.udp() };
  });
  afterEach(async () => expect(await stage.bystander.echo('undisturbed')).toBe('undisturbed'));

  async function expectClose(...[, error, commit, options]: Offence): Promise<void> {
    const counted = await stage.watch('masque_connection_errors_total');
    const connection = await stage.connect(options);
    await commit(connection);
    expect((await connection.closed(10_000)).code).toBe(H3[error]);
    await counted.grown();
  }

  it.each(OF_PRIORITIES)('closes the connection for a PRIORITY_UPDATE %s, with %s', expectClose);
  it.each(OF_HTTP3)('closes the connection for %s, with %s', expectClose);

  it.each([
    ['a PRIORITY_UPDATE', update(0)],
    ['HEADERS', tlv(FRAME.HEADERS, '\0\0')],
  ])('closes the connection for %s inside a tunnel', async (_, frame) => {
    const tunnel = await stage.udp();
    await tunnel.write(frame);
    expect((await tunnel.connection.closed(10_000)).code).toBe(H3.FRAME_UNEXPECTED);
  });

  it('closes the connection for a reset of the control stream', async () => {
    const { connection } = await stage.udp();
    await connection.control!.reset();
    expect((await connection.closed(10_000)).code).toBe(H3.CLOSED_CRITICAL_STREAM);
  });

  const without = (name: string) => (fields: Fields) => fields.filter(([key]) => key !== name);
  it.each<[string, (fields: Fields) => Fields]>([
    ['no :method', without(':method')],
    ['no :path', without(':path')],
    ['no :scheme', without(':scheme')],
    ['no :authority', without(':authority')],
    [':path on a plain CONNECT', without(':protocol')],
    ['two of :path', (fields) => [[':path', '/'], ...fields]],
    ['an unknown pseudo-header', (fields) => [[':colour', 'red'], ...fields]],
    ['a pseudo-header after a field', (fields) => [['early', '1'], ...fields]],
    ['an upper-case name', (fields) => [...fields, ['Upper', '1']]],
    ['a line break in a value', (fields) => [...fields, ['note', 'a\r\nb: c']]],
    ['a connection header', (fields) => [...fields, ['connection', 'close']]],
    ['a content-length', (fields) => [...fields, ['content-length', '5']]],
  ])('refuses only the malformed request: %s', async (_, spoil) => {
    const neighbour = await stage.udp();
    const stream = await neighbour.connection.open(spoil(requestFields(stage.proxy, udpRequest(stage.echo))));
    // RFC 9114 section 4.1.2 allows a response before the stream error.
    const outcome = await stream.response().then(({ status }) => status, String);
    expect([400, `Error: stream ${stream.id} was reset with 0x10e`]).toContain(outcome);
    expect(await neighbour.echo('undisturbed')).toBe('undisturbed');
  });

  it('resets a request that ends before its HEADERS', async () => {
    const stream = await (await stage.connect()).open();
    await stream.end();
    expect(await stream.ended()).toBe(H3.REQUEST_INCOMPLETE);
  });

  it('ignores unknown settings, streams and frames, and datagrams for no tunnel', async () => {
    const connection = await stage.connect({ settings: { 0x33: 1, [GREASE]: 7 } });
    await connection.openUni(varint(GREASE), 'grease');
    await connection.openUni(QPACK_ENCODER!, Buffer.of(0x20));
    await connection.sendControl(bytes(tlv(GREASE, 'grease'), tlv(MAX_PUSH_ID, varint(8))));
    const closed = await connection.udp(stage.echo);
    await closed.end();
    await closed.ended();
    await connection.sendDatagrams([
      closed.datagramOf('late'),
      bytes(varint(500), varint(0), 'never opened'),
    ]);
    expect(await (await connection.udp(stage.echo)).echo('works')).toBe('works');
  });
});
