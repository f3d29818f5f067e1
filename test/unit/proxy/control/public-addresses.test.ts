import { expect, it } from 'vitest';
import { type Address, formatAddress, parseAddress } from '../../../../crds/address.js';
import { masqueProxySpec } from '../../../../crds/masque-proxy.js';
import { parsePublicAddress } from '../../../../crds/public-address.js';
import { specWarnings } from '../../../../crds/spec-warnings.js';
import { chooseBindings } from '../../../../dataplane/proxy/control/network/public-addresses.js';

const HELD = ['10.0.0.7', '10.1.0.7', '198.51.100.7', '2001:db8::7'];

/** The node has a network 10.1/16 on a second interface, and the default routes that `defaults` give sources for. */
function choose(listed: string[], defaults: string[], target?: string): string[] {
  const node = {
    holds: (address: Address) => HELD.includes(formatAddress(address)),
    sourceToward: (address: Address) =>
      formatAddress(address).startsWith('10.1.')
        ? parseAddress('10.1.0.7')
        : defaults.map(parseAddress).find((source) => source?.version === address.version),
  };
  const hints = { dialled: parseAddress('198.51.100.7'), targets: target ? [parseAddress(target)!] : [] };
  return chooseBindings(listed.map(parsePublicAddress), node, hints).map(({ outside, local }) =>
    outside === local ? local : `${outside}=${local}`,
  );
}

const BOTH = ['10.0.0.7', '2001:db8::7'];

it.each<[string[], string[], string[]]>([
  [[], BOTH, BOTH],
  [[], ['10.0.0.7', 'fe80::7'], ['10.0.0.7']],
  [[], [], ['198.51.100.7']],
  [['198.51.100.6', '198.51.100.7'], BOTH, ['198.51.100.7']],
  [['2001:db8::7', '203.0.113.7'], BOTH, ['203.0.113.7=10.0.0.7', '2001:db8::7']],
  [['203.0.113.6=10.1.0.6', '203.0.113.7=10.1.0.7'], BOTH, ['203.0.113.7=10.1.0.7']],
  [['203.0.113.6=10.1.0.6'], BOTH, []],
  [['203.0.113.6', '203.0.113.7'], BOTH, []],
])('with %j listed and default routes from %j, a node offers %j', (listed, defaults, expected) => {
  expect(choose(listed, defaults)).toEqual(expected);
});

it("takes the address that leads to the request's target, unless the spec lists one", () => {
  expect(choose([], BOTH, '10.1.2.3')).toEqual(['10.1.0.7', '2001:db8::7']);
  expect(choose(['10.0.0.7'], BOTH, '10.1.2.3')).toEqual(['10.0.0.7']);
});

it.each([
  '',
  'a.test',
  '10.0.0.0/8',
  '0.0.0.0',
  '::',
  '::ffff:10.0.0.7',
  '10.0.0.7=',
  '10.0.0.7=::1',
  '1.1.1.1=2.2.2.2=3.3.3.3',
])('refuses the public address %j', (text) =>
  expect(() => parsePublicAddress(text)).toThrow(/is not an address such as/),
);

it('warns of privileged ports for bound UDP', () => {
  const warnings = (ports: string) =>
    specWarnings(masqueProxySpec.parse({ boundUDP: { enabled: true, ports } }));
  expect([warnings('1024-2000'), warnings('1023-2000')]).toEqual([
    [],
    [expect.stringMatching(/^spec.boundUDP.ports: /)],
  ]);
});
