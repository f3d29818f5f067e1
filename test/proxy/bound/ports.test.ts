/** Who gets a port for bound UDP, and what happens when there is none to give. */
import { describe, expect, it } from 'vitest';
import { type ProxyManifests, testLab, waitFor } from '../../lab/vitest.js';
import type { Connection, Overrides } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { bearer, logged, reconfigure } from '../control/ask.js';
import { loopbackStage } from '../stage.js';
import { bindRequest, Bound } from './bound-client.js';

async function start(spec: ProxyManifests['spec']) {
  const node = await testLab().host('node');
  const options = { address: '127.0.0.1', spec: { workers: 2, ...spec }, tokens: { bob: 'token-of-bob' } };
  return { node, ...(await loopbackStage({ loopback: node }, options)) };
}

async function refusal(connection: Connection, fields?: Overrides): Promise<string> {
  const { status, headers } = await (await connection.request({ ...bindRequest(), ...fields })).response();
  return `${status} ${headers['proxy-status']}`;
}

describe.runIf(canRun('bound UDP', 'root', 'go', 'python3'))('ports for bound UDP', () => {
  it('are given only while the spec says so, and a client with a target gets a plain tunnel otherwise', async () => {
    const { proxy, connect, echo } = await start({});
    const connection = await connect();
    expect(await refusal(connection)).toMatch(/^501 .*spec\.boundUDP/);
    const plain = await Bound.open(connection, {}, echo);
    expect([plain.headers['connect-udp-bind'], plain.publicAddresses]).toEqual([undefined, []]);

    await reconfigure(proxy, { spec: { boundUDP: { enabled: true } } });
    const bound = await Bound.open(connection);
    // Without a default route, the node offers the address that the client dialled.
    expect(bound.publicAddresses).toEqual([{ address: '127.0.0.1', port: expect.any(Number) }]);

    await reconfigure(proxy, { spec: { boundUDP: { enabled: false } } });
    await logged(proxy, { kind: 'bound', reason: 'bound UDP was turned off' });
    expect(await bound.stream.ended()).not.toBe('end');
    expect(await plain.stream.echo('still here')).toBe('still here');
  });

  it('are shared between identities, run out, and come back', async () => {
    const { proxy, connect, echo } = await start({ boundUDP: { enabled: true, ports: '20000-20007' } });
    const [one, two] = [await connect(), await connect()];
    const held = await Promise.all(Array.from({ length: 7 }, (_, n) => Bound.open(n % 2 ? one : two)));
    expect(await refusal(one)).toMatch(/^429 .*its share/);
    held.push(await Bound.open(one, bearer('token-of-bob')));
    expect(held.map(({ at }) => at.port - 20_000).sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
    expect(await refusal(one, bearer('token-of-bob'))).toMatch(/^503 .*every port/);
    expect((await Bound.open(one, {}, echo)).publicAddresses).toEqual([]);

    await held[0]!.stream.end();
    const again = await waitFor('the port', () => Bound.open(two, bearer('token-of-bob')));
    expect(again.at).toEqual(held[0]!.at);
    expect(await proxy.metric('masque_limit_exceeded_total', { limit: 'identity_bound_ports' })).toBe(1);
  });

  it('pass over those that another program holds', async () => {
    const { node, connect } = await start({ boundUDP: { enabled: true, ports: '20000-20003' } });
    for (const port of [20_000, 20_001, 20_003]) await node.udpSocket('127.0.0.1', port);
    const connection = await connect();
    expect((await Bound.open(connection)).at.port).toBe(20_002);
    expect(await refusal(connection)).toMatch(/^503 .*other programs/);
  });

  it('are refused on a node without a listed address, and to an identity that may send no UDP', async () => {
    const { connect } = await start({
      boundUDP: { enabled: true, publicAddresses: ['203.0.113.7', '203.0.113.8'] },
      targets: [{ action: 'Deny', identities: ['bob'], protocols: ['UDP'] }],
    });
    const connection = await connect();
    expect(await refusal(connection)).toMatch(/^503 .*publicAddresses/);
    expect(await refusal(connection, bearer('token-of-bob'))).toMatch(/^403 /);
  });
});
