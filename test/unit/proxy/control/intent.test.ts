import fc from 'fast-check';
import { expect, it } from 'vitest';
import {
  compileTemplates,
  formatEndpoint,
  parseIntent,
} from '../../../../dataplane/proxy/control/requests/intent.js';
import { Refused } from '../../../../dataplane/proxy/control/requests/refusal.js';
import type { RequestHead } from '../../../../dataplane/wire/http-message.js';

const routes = compileTemplates({ udp: ['/masque{?target_host,target_port}'], ip: ['/vpn'] });
const extended = (protocol: string, path: string, fields = {}) => ({
  ...{ method: 'CONNECT', scheme: 'https', authority: 'proxy.test' },
  ...{ protocol, path, fields },
});
const udp = (rest: string, fields = {}) => extended('connect-udp', `/.well-known/masque/udp/${rest}`, fields);
const plain = (authority: string, fields = {}) => ({
  method: 'GET',
  scheme: 'http',
  authority,
  path: '/',
  fields,
});
const draft = { method: 'CONNECT-UDP', scheme: 'masque', authority: 'a.test:53', path: '/' };

function outcome(head: Partial<RequestHead>): string | number {
  try {
    const intent = parseIntent({ method: 'CONNECT', fields: {}, ...head }, routes);
    const target =
      intent.kind === 'ip' ? JSON.stringify(intent.variables) : formatEndpoint(intent.host, intent.port);
    return `${intent.draft ? 'draft ' : ''}${intent.kind} ${target}`;
  } catch (error) {
    if (error instanceof Refused) return error.refusal.status;
    throw error;
  }
}

it.each<[Partial<RequestHead>, string | number]>([
  [udp('192.0.2.6/443/'), 'udp 192.0.2.6:443'],
  [udp('192.0.2.6/443'), 'udp 192.0.2.6:443'],
  [udp('2001%3Adb8%3A%3A42/443/'), 'udp [2001:db8::42]:443'],
  [udp('2001:DB8::42/443/'), 'udp [2001:db8::42]:443'],
  [udp('%5B2001%3Adb8%3A%3A42%5D/443/'), 'udp [2001:db8::42]:443'],
  [udp('_sip.Example.TEST./53/', { 'content-length': '0' }), 'udp _sip.example.test.:53'],
  [extended('connect-udp', '/masque?target_port=53&target_host=a.test'), 'udp a.test:53'],
  [extended('connect-ip', '/.well-known/masque/ip/*/*/'), 'ip {"target":"*","ipproto":"*"}'],
  [extended('connect-ip', '/vpn'), 'ip {}'],
  [{ authority: 'a.test:443' }, 'tcp a.test:443'],
  [{ authority: '[::1]:443' }, 'tcp [::1]:443'],
  [{ authority: '2001:db8:2::2:8443' }, 'tcp [2001:db8:2::2]:8443'],
  [{ authority: '::1:443' }, 'tcp [::1]:443'],
  [{ ...draft, authority: '2001:db8::2:53' }, 'draft udp [2001:db8::2]:53'],
  [plain('A.test'), 'http a.test:80'],
  [plain('a.test:'), 'http a.test:80'],
  [{ ...plain('a.test:8080', { 'content-length': '5' }), method: 'POST' }, 'http a.test:8080'],
  [{ ...plain('a.test'), path: '/.well-known/masque/udp/b.test/53/' }, 'http a.test:80'],
  [plain('[2001:db8::2]'), 'http [2001:db8::2]:80'],
  [plain('2001:db8::2:8080', { host: '[2001:db8::2]:8080' }), 'http [2001:db8::2]:8080'],
  [plain('2001:db8::2:8080', { host: '[2001:db8::2:8080]' }), 'http [2001:db8::2:8080]:80'],
  [plain('a.test', { host: 'b.test' }), 'http a.test:80'],
  [draft, 'draft udp a.test:53'],
  [{ ...draft, scheme: 'https' }, 'draft udp a.test:53'],
  [{ method: 'CONNECT-IP', authority: 'proxy.test' }, 'draft ip {}'],

  ...['a.test/0/', 'a.test/65536/', 'a.test/+53/', 'a.test//', '/53/', '*/53/', 'a..test/53/', '%zz/53/']
    .concat(['fe80%3A%3A1%25eth0/53/', '0x7f.1/53/', '2130706433/53/', '127.1/53/', '010.0.0.1/53/'])
    .concat(['a%0Ab/53/', 'caf%C3%A9.test/53/', `${'a'.repeat(64)}.test/53/`, `${'a.'.repeat(127)}a/53/`])
    .map((rest): [RequestHead, number] => [udp(rest), 400]),
  [udp('a.test/53/', { 'content-length': '5' }), 400],
  [{ ...udp('a.test/53/'), scheme: undefined }, 400],
  [{ ...udp('a.test/53/'), method: 'GET' }, 400],
  [{ ...udp('a.test/53/'), method: 'GET', protocol: undefined }, 400],
  [extended('connect-udp', '/masque'), 400],
  [extended('connect-udp', '/vpn'), 400],
  [{ authority: 'a.test' }, 400],
  [{ authority: '[::1]' }, 400],
  [{ authority: '2001:db8::2' }, 400],
  [{ authority: 'a.test:1:443' }, 400],
  [plain('2001:db8::2:8080'), 400],
  [plain('user:secret@a.test'), 400],
  [plain('a.test:0'), 400],
  [plain(''), 400],
  [{ ...plain('a.test'), scheme: 'https' }, 405],
  [{ authority: 'user@a.test:443' }, 400],
  [{ authority: 'a.test:443', path: '/' }, 400],
  [{ ...draft, path: '/other' }, 400],
  [{ method: 'GET', path: '/' }, 405],
  [extended('websocket', '/'), 501],
])('%j is %j', (head, expected) => {
  expect(outcome(head)).toBe(expected);
});

it('gives a plain target or a 400 for any text', () => {
  const text = fc.oneof(fc.string({ unit: 'binary' }), fc.stringMatching(/^[\da-fx.:%[\]]{0,20}$/));
  const property = fc.property(text, (host) => {
    for (const head of [udp(`${host}/53/`), { authority: `${host}:53` }]) {
      expect(String(outcome(head))).toMatch(/^400$|^(udp|tcp) [\w.:[\]-]+:\d+$/);
    }
  });
  fc.assert(property, { seed: 9298, numRuns: 2000 });
});
