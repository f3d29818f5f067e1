/** draft-ietf-masque-connect-udp-01, on which the ECN draft is built. */
import { describe, expect, it } from 'vitest';
import { waitFor } from '../../lab/vitest.js';
import {
  bytes,
  draftUdpRequest,
  tlv,
  udpRequest,
  varint,
  type Connection,
  type Overrides,
} from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';

async function echoOnFlow(connection: Connection, flow: number, text: string): Promise<string> {
  await connection.sendDatagrams([bytes(varint(flow), text)]);
  return String(await connection.datagram(flow));
}

describe.runIf(canRun('the method CONNECT-UDP', 'go', 'python3'))('the method CONNECT-UDP', () => {
  const stage = shared(loopbackStage);
  const flow = (id?: string): Overrides => ({ ...draftUdpRequest(stage.echo), 'datagram-flow-id': id });
  const statusOf = async (connection: Connection, fields: Overrides) =>
    (await (await connection.request(fields)).response()).status;

  it('echoes the flow ID and carries bare payloads under it', async () => {
    const connection = await stage.connect({ settings: { 0x276: 1 } });
    const { headers } = await (await connection.tunnel(flow('100'))).response();
    expect(headers['datagram-flow-id']).toBe('100');
    expect(headers).not.toHaveProperty('content-length');
    expect(await echoOnFlow(connection, 100, 'hello')).toBe('hello');
  });

  it('echoes no parameter that it does not understand', async () => {
    const tunnel = await (await stage.connect()).tunnel(flow('2; colour=4'));
    expect((await tunnel.response()).headers['datagram-flow-id']).toBe('2');
  });

  it('keeps a datagram that comes before its request', async () => {
    const connection = await stage.connect();
    await connection.sendDatagrams([bytes(varint(40), 'early')]);
    await connection.tunnel(flow('40'));
    expect(String(await connection.datagram(40))).toBe('early');
  });

  it.each(['3', '2'])('carries stream chunks and skips unknown ones, on HTTP/%s', async (version) => {
    const connection = await (version === '3' ? stage.connect() : stage.connectHttp2());
    const tunnel = await connection.tunnel(flow(version === '2' ? '2' : undefined));
    expect((await tunnel.response()).headers).not.toHaveProperty('datagram-flow-id');
    await tunnel.send(bytes(tlv(0x1234, 'unknown'), tlv(0, 'known')));
    expect(await tunnel.capsule()).toEqual({ type: 0, value: bytes('known') });
  });

  it.each([
    ['an odd flow ID', { 'datagram-flow-id': '3' }],
    ['a negative flow ID', { 'datagram-flow-id': '-2' }],
    ['a flow ID that is no Integer', { 'datagram-flow-id': '"2"' }],
    ['a path other than /', { ':path': '/other' }],
    ['an authority without a port', { ':authority': '127.0.0.1' }],
  ])('refuses %s with 400', async (_, fields) => {
    expect(await statusOf(await stage.connect(), { ...flow('2'), ...fields })).toBe(400);
  });

  it('refuses a flow ID in use, until its tunnel has closed', async () => {
    const connection = await stage.connect();
    const first = await connection.tunnel(flow('100'));
    expect([400, 409]).toContain(await statusOf(connection, flow('100')));
    expect(await echoOnFlow(connection, 100, 'undisturbed')).toBe('undisturbed');
    await first.end();
    await first.ended();
    await waitFor('the flow ID to be free', async () => (await statusOf(connection, flow('100'))) === 200);
  });

  it('refuses a flow ID that is the quarter stream ID of an RFC 9298 tunnel', async () => {
    const connection = await stage.connect();
    const first = await connection.udp(stage.echo);
    expect([400, 409]).toContain(await statusOf(connection, flow('0')));
    expect(await first.echo('undisturbed')).toBe('undisturbed');
  });

  it('refuses an RFC 9298 tunnel whose quarter stream ID is a flow ID, and takes the next', async () => {
    const connection = await stage.connect();
    await connection.tunnel(flow('2'));
    await connection.udp(stage.echo);
    expect([400, 409]).toContain(await statusOf(connection, udpRequest(stage.echo)));
    expect(await (await connection.udp(stage.echo)).echo('next')).toBe('next');
    expect(await echoOnFlow(connection, 2, 'undisturbed')).toBe('undisturbed');
  });

  it("takes a flow ID that equals its own stream's quarter ID", async () => {
    const connection = await stage.connect();
    await connection.tunnel(flow('0'));
    expect(await echoOnFlow(connection, 0, 'hello')).toBe('hello');
  });
});
