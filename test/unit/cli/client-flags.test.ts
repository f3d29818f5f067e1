import { spawnSync } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { parseRequirements } from '../../../dataplane/client/check/findings.js';
import { parseListen, parseProxyUrl, parseTarget } from '../../../dataplane/client/host-port.js';
import { loadSettings, priorityField, type ProxyFlags } from '../../../dataplane/cli/client-flags.js';
import { createAuthority, MASQUE, suiteLab } from '../../lab/vitest.js';

const lab = suiteLab();
const load = (flags: ProxyFlags, env = {}) => loadSettings(flags, 'udp', env);
const proxy = ['proxy.test'];

describe('addresses', () => {
  it.each([
    ['proxy.test', { host: 'proxy.test', port: 443, authority: 'proxy.test', template: undefined }],
    [
      'https://Proxy.Test:4443/',
      { host: 'proxy.test', port: 4443, authority: 'proxy.test:4443', template: undefined },
    ],
    [
      '[2001:DB8::1]:1/m{?a,b}',
      { host: '2001:db8::1', port: 1, authority: '[2001:db8::1]:1', template: '/m{?a,b}' },
    ],
  ])('reads the proxy %s', (text, expected) => expect(parseProxyUrl(text)).toEqual(expected));

  it('reads targets and local ports', () => {
    expect(['[2001:db8::1]:53', 'bücher.test:1'].map(parseTarget)).toEqual([
      { address: '2001:db8::1', port: 53 },
      { address: 'xn--bcher-kva.test', port: 1 },
    ]);
    expect(['53', 'localhost:53', '[::]:0'].map(parseListen)).toEqual([
      { address: '127.0.0.1', port: 53 },
      { address: '127.0.0.1', port: 53 },
      { address: '::', port: 0 },
    ]);
  });
});

describe('settings', () => {
  const YAML = 'kind: ClientConfig\nproxies: [a.test, b.test]\ntoken: from-config\nhttp: 2\n';

  it('prefers a flag to the environment, and that to the file', () => {
    const config = lab.file('client.yaml', YAML);
    const env = { MASQUE_TOKEN: 'from-env' };
    const tokens = [load({ config }), load({ config }, env), load({ config, token: 'from-flag' }, env)];
    expect(tokens.map(({ token }) => token?.())).toEqual(['from-config', 'from-env', 'from-flag']);
    expect(load({ config, proxy, http: '3' })).toMatchObject({
      proxies: [{ host: 'proxy.test' }],
      http: '3',
    });
  });

  it("tries a file's endpoints in every order, unless it says inOrder, and flags in theirs", () => {
    const orders = (flags: ProxyFlags) =>
      new Set(
        Array.from({ length: 200 }, () =>
          load(flags)
            .proxies.map(({ host }) => host)
            .join(''),
        ),
      );
    const file = (more: string) => lab.file('client.yaml', `proxies: [a, b, c]\n${more}`);
    expect(orders({ config: file('') }).size).toBe(6);
    expect([...orders({ config: file('inOrder: true') })]).toEqual(['abc']);
    expect([...orders({ proxy: ['c', 'a', 'b'] })]).toEqual(['cab']);
  });

  it.each<[string, string | Buffer]>([
    ['CRLF and a byte-order mark', `\ufeff${YAML.replaceAll('\n', '\r\n')}`],
    ['UTF-16', Buffer.from(`\ufeff${YAML}`, 'utf16le')],
    ['JSON', JSON.stringify({ proxies: ['a.test', 'b.test'], token: 'from-config\n', http: '2' })],
    ['empty documents and other kinds', `---\n---\nkind: Secret\n---\n${YAML}---\n`],
    ['a List', `kind: List\nitems:\n- {kind: Secret}\n- ${YAML.replaceAll('\n', '\n  ')}`],
    ['a JSON array', JSON.stringify([{ kind: 'Secret' }, parse(YAML)])],
    [
      'helm template around it',
      `# Source: a.yaml\n---\napiVersion: other.test/v1\nkind: ClientConfigs\n---\n${YAML}`,
    ],
    ['anchors', 'serverName: &a a.test\nproxies: [*a, b.test]\ntoken: from-config\nhttp: 2\n'],
  ])('reads a config with %s', (_, contents) => {
    const { proxies, http, token } = load({ config: lab.file('client.yaml', contents) });
    expect([proxies.map(({ host }) => host).sort(), http, token?.()]).toEqual([
      ['a.test', 'b.test'],
      '2',
      'from-config',
    ]);
  });

  it('reads a folder, and standard input', () => {
    const folder = lab.directory();
    writeFileSync(`${folder}/client.yaml`, YAML);
    writeFileSync(`${folder}/secret.yaml`, 'kind: Secret');
    expect(load({ config: folder }).token?.()).toBe('from-config');
    const input = Buffer.from('\ufeffkind: ClientConfig\r\nproxys: []\r\n', 'utf16le');
    expect(
      spawnSync(process.execPath, [MASQUE, 'check', '--config', '-'], { input, encoding: 'utf8' }),
    ).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('standard input:2: proxys: unknown field; did you mean "proxies"?'),
    });
  });

  it('takes PEM with CRLF, a chain in either order, and SEC1', async () => {
    const authority = await createAuthority();
    const { cert, key } = await authority.issue();
    const sec1 = createPrivateKey(key).export({ type: 'sec1', format: 'pem' }).toString();
    const config = JSON.stringify({ ca: authority.cert, cert: authority.cert + cert, key: sec1 });
    expect(
      load({ proxy, config: lab.file('client.json', config.replaceAll('\\n', '\\r\\n')) }),
    ).toMatchObject({
      ca: authority.cert,
      clientCertificate: { cert: cert + authority.cert, key },
    });
  });

  it('writes a priority as a structured field', () => {
    expect(['0', 'u=1,du=0', 'i'].map(priorityField)).toEqual(['u=0', 'u=1, du=0', 'i']);
  });

  it.each<[string, () => unknown, RegExp, RegExp]>([
    ['a target without a port', () => parseTarget('dns.test'), /not a target/, /host:port/],
    ['IPv6 without brackets', () => parseTarget('2001:db8::1:53'), /not a target/, /\[2001:db8::1\]:53/],
    ['a port too high', () => parseListen('65536'), /Cannot listen/, /--listen/],
    ['plain HTTP', () => parseProxyUrl('http://proxy.test'), /not the URL/, /https:/],
    [
      'a password in the URL',
      () => parseProxyUrl('https://a:secret@p.test'),
      /^The proxy URL holds credentials$/,
      /--token-file/,
    ],
    ['a path that is no template', () => load({ proxy: ['p.test/masque'] }), /target_host/, /well-known/],
    ['an urgency of 8', () => priorityField('8'), /u is out of range/, /0 \(most urgent\) to 7/],
    ['a misspelt parameter', () => priorityField('urgency=1'), /not one of u, du and i/, /u=1/],
    [
      'a missing token file',
      () => load({ proxy, tokenFile: `${lab.directory()}/none` }),
      /no such file/,
      /token alone/,
    ],
    ['a token of two lines', () => load({ proxy, token: 'a\nb' }), /one line/, /MASQUE_TOKEN/],
    [
      'a header with a colon',
      () => load({ proxy, authHeader: 'a: b' }),
      /not the name of a header/,
      /--auth-header/,
    ],
    ['a CA that is none', () => load({ proxy, ca: lab.file('ca', 'x') }), /no certificate found/, /PEM/],
    [
      'a key without a certificate',
      () => load({ proxy, key: lab.file('key', 'x') }),
      /no certificate/,
      /--cert/,
    ],
    [
      'a misspelt field',
      () => load({ config: lab.file('c.yaml', '\ntokn: x') }),
      /c\.yaml:2: .*"?token"?/,
      /client-config/,
    ],
    [
      'a misspelt kind',
      () => load({ config: lab.file('c.yaml', 'kind: clientconfig') }),
      /c\.yaml:1: kind: .*did you mean "ClientConfig"/,
      /client-config/,
    ],
    [
      'manifests as a config',
      () => load({ config: lab.file('c.yaml', 'kind: MasqueProxy') }),
      /0 documents/,
      /client-config/,
    ],
    ['an unknown feature', () => parseRequirements('udp,quic'), /"quic"/, /datagrams/],
  ])('says what to do about %s', (_, act, message, advice) => {
    const expected = {
      exitCode: 2,
      message: expect.stringMatching(message),
      advice: expect.stringMatching(advice),
    };
    expect(act).toThrow(expect.objectContaining(expected));
  });
});
