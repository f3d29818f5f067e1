/** GET /.well-known/pvd, from curl and quic-go. */
import { describe, expect, it } from 'vitest';
import { MAX_PVD_ANSWERS_PER_CONNECTION } from '../../../dataplane/proxy/control/admission/admission.js';
import type { Connection, Overrides } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { reconfigure } from './ask.js';

const GET = {
  ':method': 'GET',
  ':scheme': 'https',
  ':path': '/.well-known/pvd',
  'proxy-authorization': undefined,
};

async function get(connection: Connection, fields?: Overrides): Promise<{ status: number; document?: any }> {
  const stream = await connection.request({ ...GET, ...fields });
  await stream.end();
  const { status, headers } = await stream.response();
  if (status !== 200) return { status };
  return { status, document: JSON.parse(String(await stream.read(Number(headers['content-length'])))) };
}

describe.runIf(canRun('the PvD', 'go', 'python3', 'curl'))('the PvD', () => {
  const stage = shared((lab) => loopbackStage(lab, { spec: { pvd: { enabled: true } } }));

  it.each(['--http2', '--http1.1'])(
    'needs no credentials, and names the proxy as curl %s did',
    async (flag) => {
      const { port, caFile } = stage.proxy;
      const output = await stage.hosts.client.run('curl', [
        ...[flag, '-sSf', '--noproxy', '*', '--cacert', caFile, '--resolve', `proxy.test:${port}:127.0.0.1`],
        ...['--write-out', '%{content_type}', `https://proxy.test:${port}/.well-known/pvd`],
      ]);
      const [body, type] = output.split('\n');
      const common = { identifier: 'masque', alpn: ['h3', 'h2', 'http/1.1'] };
      const template = `https://proxy.test:${port}/.well-known/masque/udp/{target_host}/{target_port}/`;
      expect(type).toBe('application/pvd+json');
      expect(JSON.parse(body!)).toEqual({
        identifier: 'proxy.test.',
        expires: expect.toSatisfy((text: string) => /:\d\dZ$/.test(text) && Date.parse(text) > Date.now()),
        prefixes: [],
        proxies: [
          { protocol: 'https-connect', proxy: `proxy.test:${port}`, ...common },
          { protocol: 'connect-udp', proxy: template, ...common },
        ],
        'proxy-match': [{ proxies: ['masque'] }],
      });
    },
  );

  it('gives a template on HTTP/3 that opens a tunnel on the same connection', async () => {
    const connection = await stage.connect();
    const { document } = await get(connection, { ':authority': 'Proxy.Test.' });
    expect(document.proxies[0].proxy).toBe('proxy.test:443');
    const { address, port } = stage.echo;
    const url = new URL(
      document.proxies[1].proxy.replace('{target_host}', address).replace('{target_port}', port),
    );
    const tunnel = await connection.udp(stage.echo, { ':authority': url.host, ':path': url.pathname });
    expect(await tunnel.echo('hello')).toBe('hello');
  });

  it.each<[Overrides, number]>([
    [{ ':authority': 'other.test' }, 421],
    [{ ':authority': 'proxy.test/"' }, 400],
    [{ ':method': 'POST' }, 405],
    [{ ':path': '/.well-known/pvd/more' }, 405],
  ])('is refused for %j with %i', async (fields, status) => {
    expect(await get(await stage.connect(), fields)).toEqual({ status });
  });

  it('is given only so often on one connection', async () => {
    const connection = await stage.connect();
    for (let n = 0; n < MAX_PVD_ANSWERS_PER_CONNECTION; n++) expect((await get(connection)).status).toBe(200);
    expect([(await get(connection)).status, (await get(await stage.connect())).status]).toEqual([429, 200]);
  });

  it('follows the spec: a rule for names and one for addresses, and 404 when it is off', async () => {
    const connection = await stage.connect();
    const pvd = { enabled: true, domains: ['*.corp.test'], cidrs: ['10.0.0.0/8', 'fd00::1'] };
    await reconfigure(stage.proxy, { spec: { pvd } });
    expect((await get(connection)).document['proxy-match']).toEqual([
      { domains: ['*.corp.test'], proxies: ['masque'] },
      { subnets: ['10.0.0.0/8', 'fd00::1/128'], proxies: ['masque'] },
    ]);
    await reconfigure(stage.proxy, { spec: { pvd: {} } });
    expect(await get(connection)).toEqual({ status: 404 });
  });
});
