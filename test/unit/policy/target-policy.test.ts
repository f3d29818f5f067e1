import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { formatAddress, parseAddress, parseCidr } from '../../../crds/address.js';
import type { TargetRule } from '../../../crds/masque-proxy.js';
import { AddressSet } from '../../../dataplane/base/address-set.js';
import { principalOf } from '../../../dataplane/policy/principal.js';
import { type Scope, advertisementFor, MAX_ADVERTISED_ROUTES } from '../../../dataplane/policy/routes.js';
import { selects } from '../../../dataplane/policy/selector.js';
import { compileRules, compileSelectors, TargetPolicy } from '../../../dataplane/policy/target-policy.js';
import { unmap } from '../../../dataplane/policy/wrapped-address.js';
import { decodeRoutes } from '../../../dataplane/wire/ip/capsules.js';

// Everything here is a pure function: no packet is sent to any of these addresses.
const NODE = '93.184.216.34';

function policyOf(...rules: TargetRule[]) {
  const policy = new TargetPolicy();
  policy.update({
    rules: compileRules(rules),
    nodeCidrs: [NODE, '10.0.0.5', '2600::5'].map(parseCidr),
    clientCidrs: ['10.77.0.0/16', 'fd77::/64'].map(parseCidr),
    adminPort: 9464,
  });
  const allows = (address: string, target = {}) =>
    policy.allows({
      principal: principalOf('alice'),
      address: parseAddress(address)!,
      protocol: 17,
      port: 53,
      ...target,
    });
  const routes = (scope: Scope = {}) =>
    decodeRoutes(advertisementFor(policy.filterFor(principalOf('alice')), scope, [4, 6]).capsule).map(
      ({ version, first, last, protocol }) =>
        `${formatAddress({ version, value: first })}-${formatAddress({ version, value: last })} ${protocol}`,
    );
  return { policy, allows, routes };
}

function wrappings(ipv4: string): string[] {
  const groups = (value: bigint) => `${(value >> 16n).toString(16)}:${(value & 0xffffn).toString(16)}`;
  const { value } = parseAddress(ipv4)!;
  return [
    ...['::ffff:', '::ffff:0:', '::', '64:ff9b::', '64:ff9b:1::', '2600::5efe:', '2600::200:5efe:'].map(
      (prefix) => prefix + ipv4,
    ),
    `2002:${groups(value)}::1`,
    `2001:0:808:808::${groups(value ^ 0xffffffffn)}`,
  ];
}

const GUARDED_IPV4 = [
  '127.0.0.1',
  '169.254.169.254',
  '168.63.129.16',
  NODE,
  '10.0.0.5',
  '10.77.1.1',
  '224.0.0.1',
];
const GUARDED_IPV6 = ['::1', '::', 'fe80::1', 'ff02::1', '2600::5', 'fd77::9', 'fd00:ec2::254'];

describe('the default policy', () => {
  const { allows } = policyOf();

  it('allows globally reachable unicast, however it is spelt', () => {
    const open = ['8.8.8.8', '172.32.0.1', '192.0.0.9', '2606:4700::1', '::ffff:8.8.8.8', '64:ff9b::8.8.8.8'];
    expect(open.filter((address) => !allows(address))).toEqual([]);
  });

  it('allows nothing else, and none of the node', () => {
    const closed = [
      ...['0.0.0.0', '10.1.1.1', '100.64.0.1', '172.31.255.255', '192.168.0.1', '192.0.2.1', '198.19.0.1'],
      ...[
        '203.0.113.1',
        '240.0.0.1',
        '255.255.255.255',
        'fd00::1',
        '2001:db8::1',
        '3fff::1',
        '100::1',
        '4000::1',
      ],
      ...wrappings('192.168.0.1'),
      ...GUARDED_IPV4,
      ...GUARDED_IPV6,
    ];
    expect(closed.filter((address) => allows(address))).toEqual([]);
  });
});

describe('guarded addresses', () => {
  it.each<TargetRule>([
    { action: 'Allow' },
    { action: 'Allow', cidrs: ['0.0.0.0/0', '::/0'] },
    {
      action: 'Allow',
      cidrs: ['10.0.0.0/8', '93.184.216.0/24', '::ffff:0:0/96', '64:ff9b::/96', '64:ff9b:1::/48'],
    },
    { action: 'Allow', hosts: ['*'] },
  ])('stay closed in every wrapping under the broad rule %j', (rule) => {
    const { allows } = policyOf(rule);
    const spellings = ['0.0.0.0', ...GUARDED_IPV4, ...GUARDED_IPV4.flatMap(wrappings), ...GUARDED_IPV6];
    expect(spellings.filter((address) => allows(address, { host: 'rebound.example' }))).toEqual([]);
    expect(allows('10.0.0.6', { host: 'rebound.example' })).toBe(true);
  });

  it('open to a rule that names them', () => {
    const { allows } = policyOf({
      action: 'Allow',
      cidrs: ['127.0.0.1', '::1', NODE, '10.77.1.0/24', '0.0.0.0/8'],
    });
    expect(['127.0.0.1', '::ffff:127.0.0.1', '::1', NODE, '10.77.1.1'].every((each) => allows(each))).toBe(
      true,
    );
    expect(['127.0.0.2', '10.77.2.1', '0.0.0.0'].some((each) => allows(each))).toBe(false);
  });

  it('never include the admin port', () => {
    const { allows } = policyOf({ action: 'Allow', cidrs: ['127.0.0.0/8', '::1', NODE] });
    for (const address of ['127.9.9.9', '::1', NODE, `::ffff:${NODE}`, `64:ff9b::${NODE}`]) {
      expect(allows(address, { protocol: 6, port: 9464 })).toBe(false);
      expect(allows(address, { protocol: 6, port: 9465 })).toBe(true);
    }
    expect(allows('8.8.8.8', { protocol: 6, port: 9464 })).toBe(true);
  });

  it('follow the node as it gains an address', () => {
    const { policy, allows } = policyOf();
    policy.update({ nodeCidrs: [parseCidr('8.8.8.8')] });
    expect([allows('8.8.8.8'), allows(NODE)]).toEqual([false, true]);
  });
});

describe('rules', () => {
  it('are tried in order, with every field of a rule having to match', () => {
    const { allows } = policyOf(
      { action: 'Deny', identities: ['bob'], cidrs: ['10.1.0.0/16'] },
      { action: 'Allow', cidrs: ['10.0.0.0/8'], ports: ['53', '8000-9000'], protocols: ['udp'] },
      { action: 'Deny', ports: [25] },
    );
    expect([53, 8000, 9000, 9001].map((port) => allows('10.1.0.1', { port }))).toEqual([
      true,
      true,
      true,
      false,
    ]);
    expect(allows('10.1.0.1', { principal: principalOf('bob') })).toBe(false);
    expect(allows('10.2.0.1', { principal: principalOf('bob') })).toBe(true);
    expect(allows('10.1.0.1', { protocol: 6 })).toBe(false);
    expect(allows('8.8.8.8', { port: 25 })).toBe(false);
    expect(allows('8.8.8.8', { protocol: 1, port: undefined })).toBe(true);
  });

  it('select host names exactly or below a wildcard, in any case', () => {
    const selector = compileSelectors({ hosts: ['*.Example.com', 'one.test.'] })[0]!;
    const hosts = [
      'a.b.example.com',
      'A.EXAMPLE.COM.',
      'one.test',
      'example.com',
      'badexample.com',
      'a.one.test',
    ];
    expect(hosts.filter((host) => selects(selector, { principal: principalOf(''), host }))).toEqual(
      hosts.slice(0, 3),
    );
    expect(selects(selector, { principal: principalOf('') })).toBe(false);
  });

  it('deny an IPv4 address in its wrappings, and NAT64 by its prefix', () => {
    const { allows } = policyOf({ action: 'Deny', cidrs: ['8.8.8.8'] }, { action: 'Allow' });
    expect(wrappings('8.8.8.8').filter((address) => allows(address))).toEqual([]);
    expect(policyOf({ action: 'Deny', cidrs: ['64:ff9b::/96'] }).allows('64:ff9b::8.8.8.8')).toBe(false);
    const only = policyOf({ action: 'Allow', cidrs: ['8.8.8.8'] }, { action: 'Deny' });
    expect(only.allows('64:ff9b::8.8.8.8')).toBe(true);
    expect(formatAddress(unmap(parseAddress('::ffff:8.8.8.8')!))).toBe('8.8.8.8');
  });
});

const smallCidr = fc
  .tuple(fc.nat(255), fc.integer({ min: 24, max: 32 }))
  .map(([last, prefix]) => `192.168.0.${(last >> (32 - prefix)) << (32 - prefix)}/${prefix}`);

describe('routes', () => {
  it('are the open ranges of each protocol', () => {
    const { routes } = policyOf(
      { action: 'Allow', cidrs: ['192.168.0.0/24', 'fd00::/112'] },
      { action: 'Allow', cidrs: ['192.168.0.0/23'], protocols: ['TCP'], ports: [443] },
      { action: 'Deny' },
    );
    expect(routes()).toEqual([
      '192.168.0.0-192.168.0.255 0',
      '192.168.1.0-192.168.1.255 6',
      'fd00::-fd00::ffff 0',
    ]);
    expect(routes({ protocol: 6, cidrs: [parseCidr('192.168.0.0/16')] })).toEqual([
      '192.168.0.0-192.168.1.255 6',
    ]);
  });

  it('are joined past their limit', () => {
    const hosts = (count: number) =>
      Array.from({ length: count }, (_, i) => `192.168.${i >> 6}.${(i & 63) * 2}`);
    const routes = (count: number) =>
      policyOf({ action: 'Allow', cidrs: hosts(count) }, { action: 'Deny' }).routes();
    expect(routes(MAX_ADVERTISED_ROUTES)).toHaveLength(MAX_ADVERTISED_ROUTES);
    expect(routes(MAX_ADVERTISED_ROUTES + 1)).toHaveLength(MAX_ADVERTISED_ROUTES);
    expect(routes(MAX_ADVERTISED_ROUTES + 1).slice(0, 2)).toEqual([
      '192.168.0.0-192.168.0.2 0',
      '192.168.0.4-192.168.0.4 0',
    ]);
  });

  it('are ordered, never overlap, and cover whatever a slow reading of the rules allows', () => {
    const rule = fc.record(
      {
        action: fc.constantFrom('Allow' as const, 'Deny' as const),
        cidrs: fc.array(smallCidr, { maxLength: 3 }),
        ports: fc.constantFrom([53], ['50-80']),
        protocols: fc.subarray([1, 6, 17]),
      },
      { requiredKeys: ['action'] },
    );
    const property = fc.property(
      fc.array(rule, { maxLength: 6 }),
      fc.array(fc.nat(255), { minLength: 8 }),
      (rules, hosts) => {
        const { policy } = policyOf(...rules);
        const routes = decodeRoutes(
          advertisementFor(policy.filterFor(principalOf('alice')), {}, [4, 6]).capsule,
        );
        for (const host of hosts) {
          for (const [protocol, port] of [[1], [6, 53], [17, 80], [17, 81], [253]] as [number, number?][]) {
            const target = {
              principal: principalOf('alice'),
              address: parseAddress(`192.168.0.${host}`)!,
              protocol,
              port,
            };
            const allowed = compileRules(rules).find((each) => selects(each, target))?.allow === true;
            const { value } = target.address;
            const covering = routes.filter(
              (route) =>
                route.version === 4 &&
                route.first <= value &&
                value <= route.last &&
                [0, protocol].includes(route.protocol),
            );
            expect(policy.allows(target)).toBe(allowed);
            expect(allowed ? [1] : [0, 1]).toContain(covering.length);
          }
        }
      },
    );
    fc.assert(property, { seed: 9484, numRuns: 100 });
  });
});

it('address sets agree with sets of numbers', () => {
  const members = (set: AddressSet) =>
    [...Array(256).keys()].filter((n) => set.has(4, Buffer.of(192, 168, 0, n), 0));
  const property = fc.property(
    fc.array(smallCidr, { maxLength: 6 }),
    fc.array(smallCidr, { maxLength: 6 }),
    (a, b) => {
      const within = (cidrs: string[], n: number) =>
        cidrs
          .map(parseCidr)
          .some(({ value, prefix }) => Number(value & 255n) >> (32 - prefix) === n >> (32 - prefix));
      const where = (test: (n: number) => boolean) => [...Array(256).keys()].filter(test);
      const [x, y] = [AddressSet.parse(...a), AddressSet.parse(...b)];
      expect(members(x.union(y))).toEqual(where((n) => within(a, n) || within(b, n)));
      expect(members(x.minus(y))).toEqual(where((n) => within(a, n) && !within(b, n)));
      expect(members(x.intersect(y))).toEqual(where((n) => within(a, n) && within(b, n)));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 100 });
});
