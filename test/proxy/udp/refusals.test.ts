import { parseItem } from 'structured-headers';
import { describe, expect, it } from 'vitest';
import { dnsServer, testLab, udpTarget } from '../../lab/vitest.js';
import { datagramCapsule, ipRequest, tcpRequest, udpRequest, type Overrides } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';

/** Nothing listens here, and the policy below leaves it to the default, which prohibits loopback. */
const PROHIBITED = { address: '127.0.0.9', port: 9 };
const path = (rest: string) => ({ ':path': `/.well-known/masque/udp/${rest}` });

const REFUSALS: [what: string, fields: Overrides, status: number, error: string][] = [
  ['no credentials', { 'proxy-authorization': undefined }, 407, 'http_request_denied'],
  ['a wrong token', { 'proxy-authorization': 'Bearer wrong' }, 407, 'http_request_denied'],
  ['a prohibited address', udpRequest(PROHIBITED), 403, 'destination_ip_prohibited'],
  ['the same, IPv4-mapped', path('%3A%3Affff%3A127.0.0.9/9/'), 403, 'destination_ip_prohibited'],
  ['a name for the same', path('prohibited.test/9/'), 403, 'destination_ip_prohibited'],
  ['a name that does not exist', path('missing.test/9/'), 502, 'dns_error'],
  ['port 0', path('127.0.0.1/0/'), 400, 'http_request_error'],
  ['port 65536', path('127.0.0.1/65536/'), 400, 'http_request_error'],
  ['a port that is no number', path('127.0.0.1/dns/'), 400, 'http_request_error'],
  ['an empty host', path('/9/'), 400, 'http_request_error'],
  ['a broken escape', path('%zz/9/'), 400, 'http_request_error'],
  ['a line break in the host', path('a%0d%0ab/9/'), 400, 'http_request_error'],
  ['an IPv6 zone', path('%3A%3A1%25lo/9/'), 400, 'http_request_error'],
];

describe.runIf(canRun('refusals', 'go', 'python3')).each(['3', '2'])('a refusal on HTTP/%s', (version) => {
  const stage = shared(async (lab) => {
    const dns = await dnsServer(lab.loopback, '127.0.0.1', { 'prohibited.test': [PROHIBITED.address] });
    const stage = await loopbackStage(lab, {
      spec: {
        dns: { servers: [dns.server], searches: [] },
        targets: [{ action: 'Allow', cidrs: ['127.0.0.1/32'] }],
      },
    });
    const connection = await (version === '3' ? stage.connect() : stage.connectHttp2());
    return { ...stage, connection, bystander: await connection.udp(stage.echo) };
  });

  async function refusal(fields: Overrides) {
    const stream = await stage.connection.request(fields);
    const { status, headers } = await stream.response();
    await stream.ended();
    expect(await stage.bystander.echo('undisturbed')).toBe('undisturbed');
    const [, parameters] = parseItem(headers['proxy-status']!);
    expect(parameters.get('details')).toMatch(/\w+ \w+/);
    return { status, error: String(parameters.get('error')) };
  }

  it.each(REFUSALS)('names the cause and spares other tunnels: %s', async (_, fields, status, error) => {
    const counted = await stage.watch('masque_refusals_total', { status, error });
    expect(await refusal({ ...udpRequest(stage.echo), ...fields })).toEqual({ status, error });
    expect(await counted.grown()).toBe(1);
  });

  it('is given to TCP by the same policy', async () => {
    expect(await refusal(tcpRequest(PROHIBITED))).toEqual({
      status: 403,
      error: 'destination_ip_prohibited',
    });
  });

  it.each([
    ['an unknown path', { ...udpRequest(PROHIBITED), ':path': '/elsewhere' }],
    ['an unknown protocol', { ...udpRequest(PROHIBITED), ':protocol': 'websocket' }],
    ['CONNECT-IP without a pool', ipRequest()],
    ['a GET', { ':method': 'GET', ':scheme': 'https', ':path': '/' }],
  ])('is given to what the proxy does not serve: %s', async (_, fields) => {
    expect([400, 404, 405, 501]).toContain((await refusal(fields)).status);
  });

  it('lets no early packet through', async () => {
    const target = await udpTarget(testLab().loopback, '127.0.0.1');
    const { connection } = stage;
    const refused = await connection.request({ ...udpRequest(target), 'proxy-authorization': undefined });
    const early = 'unauthenticated';
    await (version === '3'
      ? refused.sendDatagram(early)
      : refused.send(datagramCapsule(early)).catch(() => {}));
    await refused.response();
    await (await connection.udp(target)).echo('authenticated');
    expect((await target.drain()).map(({ data }) => String(data))).toEqual(['authenticated']);
  });
});
