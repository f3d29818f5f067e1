import { execFileSync } from 'node:child_process';
import { runInNewContext } from 'node:vm';
import { strFromU8, unzipSync } from 'fflate';
import { describe, expect, it } from 'vitest';
import {
  environment,
  firefoxExtension,
  pacFile,
  type WebClient,
} from '../../../operator/kubectl/web-clients.js';

const HOSTILE = `'"\`$(exit 1)\\ \${x}\u2028</script>@:/#%`;
const client: WebClient = {
  name: 'edge',
  endpoints: [new URL('https://proxy.test'), new URL('https://[2001:db8::1]:4443')],
  matchDomains: [],
  credential: { identity: 'a.b', token: HOSTILE },
};

function pacChoice(matchDomains: string[], host: string): string {
  return runInNewContext(`${pacFile({ ...client, matchDomains })}; FindProxyForURL('', host)`, { host });
}

function firefoxChoice(matchDomains: string[], url: string): unknown {
  let choice;
  const addListener = (listener: (request: object) => unknown) => (choice = listener({ url }));
  const script = strFromU8(unzipSync(firefoxExtension({ ...client, matchDomains }))['background.js']!);
  runInNewContext(script, { URL, browser: { proxy: { onRequest: { addListener } } } });
  return choice;
}

describe('the settings for browsers', () => {
  it.each<[string[], string, boolean]>([
    [[], 'example.com', true],
    [[], '127.0.0.1.example.com', true],
    [[], 'localhost', false],
    [[], 'app.localhost', false],
    [[], '127.0.0.1', false],
    [[], '[::1]', false],
    [['a.test', 'example.com'], 'example.com', true],
    [['example.com'], 'WWW.example.com.', true],
    [['example.com'], 'notexample.com', false],
    [['example.com'], 'example.com.test', false],
  ])('with the domains %j, use the proxy for %s: %s', (domains, host, proxied) => {
    expect(pacChoice(domains, host)).toBe(
      proxied ? 'HTTPS proxy.test:443; HTTPS [2001:db8::1]:4443' : 'DIRECT',
    );
    expect(Array.isArray(firefoxChoice(domains, `https://${host}/`))).toBe(proxied);
  });

  it('give Firefox each endpoint with the token as it is, and no way around them', () => {
    expect(firefoxChoice([], 'https://example.com/')).toMatchObject([
      { type: 'masque', host: 'proxy.test', port: 443, proxyAuthorizationHeader: `Bearer ${HOSTILE}` },
      { type: 'masque', host: '2001:db8::1', port: 4443 },
      null,
    ]);
  });
});

describe('the environment', () => {
  it('gives a shell the token as it is, and runs none of it', () => {
    const script = 'eval "$1"; printenv https_proxy HTTP_PROXY';
    const [first, second] = execFileSync('sh', ['-ec', script, 'sh', environment(client)], {
      encoding: 'utf8',
    }).split('\n');
    const { username, password, host } = new URL(first!);
    expect([username, decodeURIComponent(password), host, second]).toEqual([
      'a.b',
      HOSTILE,
      'proxy.test',
      first,
    ]);
  });
});
