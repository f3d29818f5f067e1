import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { MalformedError } from '../../../dataplane/wire/malformed.js';
import {
  parseUriTemplate,
  PathTemplate,
  WELL_KNOWN_TEMPLATES,
} from '../../../dataplane/wire/uri-template.js';

const udp = (text: string) => new PathTemplate(text, 'udp');
const ip = (text: string) => new PathTemplate(text, 'ip');

describe('URI templates', () => {
  it.each([
    [
      'https://example.org/.well-known/masque/udp/{target_host}/{target_port}/',
      '/.well-known/masque/udp/2001%3Adb8%3A%3A42/443/',
    ],
    [
      'https://proxy.example.org:4443/masque?h={target_host}&p={target_port}',
      '/masque?h=2001%3Adb8%3A%3A42&p=443',
    ],
    [
      'https://proxy.example.org:4443/masque{?target_host,target_port}',
      '/masque?target_host=2001%3Adb8%3A%3A42&target_port=443',
    ],
  ])("expands and matches RFC 9298's %s", (text, path) => {
    const template = parseUriTemplate(text, 'udp');
    const variables = { target_host: '2001:db8::42', target_port: '443' };
    expect(template.authority).toBe(new URL(text).host);
    expect(template.path.expand(variables)).toBe(path);
    expect(template.path.match(path)).toEqual(variables);
  });

  it.each([
    [
      '/masque/ip?t={target}&i={ipproto}',
      { target: '192.0.2.0/24', ipproto: '*' },
      '/masque/ip?t=192.0.2.0%2F24&i=*',
    ],
    ['/masque/ip{?target,ipproto}', { ipproto: '17' }, '/masque/ip?ipproto=17'],
    ['/masque/ip{?target,ipproto}', {}, '/masque/ip'],
    ['/?user=bob', {}, '/?user=bob'],
  ])("expands and matches RFC 9484's %s", (text, variables, path) => {
    expect(ip(text).expand(variables)).toBe(path);
    expect(ip(text).match(path)).toEqual(variables);
  });

  it('takes bare colons and stars, and query parameters in any order among others', () => {
    expect(ip(WELL_KNOWN_TEMPLATES.ip).match('/.well-known/masque/ip/*/%2A/')).toEqual({
      target: '*',
      ipproto: '*',
    });
    const expected = { target_host: '::1', target_port: '53' };
    expect(udp('/{target_host}:{target_port}').match('/::1:53')).toEqual(expected);
    expect(udp('/{target_port}:{target_host}').match('/53:::1')).toEqual(expected);
    expect(udp('/m?h={target_host}&p={target_port}').match('/m?p=53&x=y&h=::1')).toEqual(expected);
  });

  it.each(['/u/a/1', '/u/a/1//', '/u/a/b/1/', '/U/a/1/', '', '/u/a/1/?user=eve'])(
    'does not match %j',
    (path) => {
      expect(
        udp('/u/{target_host}/{target_port}/?user=bob').match(path.includes('?') ? path : `${path}?user=bob`),
      ).toBeUndefined();
    },
  );

  it('reports bad percent-encoding', () => {
    expect(() => udp('/{target_host}/{target_port}').match('/%zz/1')).toThrow(MalformedError);
  });

  it('does not backtrack', () => {
    // A regular expression would take time to the eighth power of the length.
    expect(ip('/{a}-{b}-{c}-{d}-{e}-{f}-{g}-{h}/x').match(`/${'-'.repeat(60_000)}/y`)).toBeUndefined();
  });

  it.each([
    ['/{target_host}/{target_port}', 'must begin like https://'],
    ['https://{target_host}/{target_port}', 'only in its path and query'],
    ['https://a?h={target_host}&p={target_port}', 'starts with "/"'],
    ['https://a/{target_host}', 'must contain the variable target_port'],
    ['https://a/é/{target_host}/{target_port}', 'must be ASCII'],
    ...['+', '#', '.', '/', ';'].map((mark) => [
      `https://a/{${mark}target_host}/{target_port}`,
      `the operator "${mark}"`,
    ]),
    ['https://a/{target_host:3}/{target_port}', 'level 4'],
    ['https://a/{target_host/{target_port}', 'unmatched brace'],
    ['https://a/{target_host}{target_port}', 'needs something between'],
    ['https://a/{target_host}/{target_port}/{target_host}', 'twice'],
    ['https://a/{target_host}{&target_port}', 'must begin its query'],
    ['https://a/{target_host}/{target_port}#top', 'percent-encode its #'],
    ['https://a/{target_host}/{target_port}/{}', 'bad variable name'],
  ])('refuses %s', (text, message) => {
    expect(() => parseUriTemplate(text, 'udp')).toThrow(message);
  });

  it('matches whatever it expands', () => {
    const forms = [
      WELL_KNOWN_TEMPLATES.udp,
      '/m{?target_host,target_port}',
      '/m?x=1&h={target_host}{&target_port}',
      '/{target_host,target_port}',
    ];
    const value = fc.string({ unit: 'grapheme' });
    fc.assert(
      fc.property(
        fc.constantFrom(...forms).map(udp),
        fc.record({ target_host: value, target_port: value }),
        (template, variables) => {
          expect(template.match(template.expand(variables))).toEqual(variables);
        },
      ),
      { seed: 1, numRuns: 300 },
    );
  });
});
