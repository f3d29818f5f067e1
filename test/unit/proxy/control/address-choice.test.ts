import { expect, it } from 'vitest';
import { formatAddress, parseAddress } from '../../../../crds/address.js';
import { principalOf } from '../../../../dataplane/policy/principal.js';
import { AddressChoice } from '../../../../dataplane/proxy/control/admission/address-choice.js';

const target = { principal: principalOf('ann'), host: 'a.test', protocol: 17, port: 53 };
const parse = (...texts: string[]) => texts.map((text) => parseAddress(text)!);
const ALL = parse('192.0.2.1', '192.0.2.2', '2001:db8::1');
const traffic = (packetsToTarget: number, packetsToClient: number) => ({
  ...{ packetsToTarget, packetsToClient },
  ...{ bytesToTarget: 0, bytesToClient: 0 },
});

it('alternates the families, puts the latest failure last, and forgives an address that answers', () => {
  const choice = new AddressChoice();
  const after = (address: string, sent: number, received: number) => {
    choice.ended({ target, addresses: parse(address) }, traffic(sent, received));
    return choice.order(target, ALL).map(formatAddress).join(' ');
  };
  expect(after('192.0.2.1', 0, 0)).toBe('192.0.2.1 2001:db8::1 192.0.2.2');
  expect(after('2001:db8::1', 1, 0)).toBe('192.0.2.1 192.0.2.2 2001:db8::1');
  expect(after('192.0.2.1', 1, 0)).toBe('192.0.2.2 2001:db8::1 192.0.2.1');
  expect(choice.order({ ...target, port: 443 }, ALL)[0]).toBe(ALL[0]);
  expect(after('192.0.2.1', 1, 1)).toBe('192.0.2.1 192.0.2.2 2001:db8::1');
});

it('forgets the oldest of more than 8,192 failures', () => {
  const choice = new AddressChoice();
  for (let port = 1; port <= 8193; port++)
    choice.unreachable({ target: { ...target, port }, addresses: [ALL[0]!] });
  expect([1, 2, 8193].map((port) => choice.hasFailed({ ...target, port }, ALL[0]!))).toEqual([
    false,
    true,
    true,
  ]);
});
