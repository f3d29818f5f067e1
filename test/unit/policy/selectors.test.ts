/** From the text of a manifest to a verdict. Everything here is a pure function: no packet is sent. */
import { describe, expect, it } from 'vitest';
import { parseAddress } from '../../../crds/address.js';
import { principalOf } from '../../../dataplane/policy/principal.js';
import { compileRules, TargetPolicy } from '../../../dataplane/policy/target-policy.js';
import { Entitlements } from '../../../dataplane/proxy/control/admission/entitlements.js';
import { parseDocuments } from '../../../dataplane/proxy/control/config/documents.js';
import { readProxyConfig } from '../../../dataplane/proxy/control/config/proxy-config.js';

const HEAD = 'apiVersion: masque-operator.dev/v1alpha1\nkind: MasqueProxy\nmetadata: {name: edge}\n';
const FIELDS = ['identities', 'cidrs', 'hosts', 'ports', 'protocols'];

const read = (text: string) => readProxyConfig(parseDocuments({ name: 'm', bytes: Buffer.from(text) }));

interface Request {
  identity?: string;
  host?: string;
  address?: string;
  port?: number;
}

/** One rule, given in YAML, before a rule that says the opposite of every request. */
function rule(action: 'Allow' | 'Deny', fields: string) {
  const last = action === 'Allow' ? 'Deny' : 'Allow';
  const config = read(`${HEAD}spec:\n  targets:\n  - {action: ${action}, ${fields}}\n  - {action: ${last}}`);
  const policy = new TargetPolicy();
  policy.update({ rules: compileRules(config.spec.targets) });
  const matches = ({ identity = 'ann', host, address = '192.0.2.7', port = 443 }: Request = {}) =>
    policy.allows({
      principal: principalOf(identity),
      host,
      address: parseAddress(address)!,
      protocol: 6,
      port,
    }) ===
    (action === 'Allow');
  return { matches, warnings: config.warnings };
}

describe('an emptied selector', () => {
  const cases = FIELDS.flatMap((field) => ['', 'null', '~', '[]'].map((empty) => `${field}: ${empty}`));

  it.each(cases)('{%s} allows nothing and denies everything, with a warning', (fields) => {
    const [allow, deny] = [rule('Allow', fields), rule('Deny', fields)];
    expect([allow.matches({ host: 'a.test' }), deny.matches()]).toEqual([false, true]);
    const field = `m:6: spec.targets[0].${fields.split(':')[0]}: is empty, so the rule`;
    expect(allow.warnings).toEqual([expect.stringContaining(`${field} matches nothing`)]);
    expect(deny.warnings).toEqual([expect.stringContaining(`${field} denies all`)]);
  });

  it('leaves the other fields of a Deny rule in force', () => {
    const { matches } = rule('Deny', 'hosts: [], ports: [25]');
    expect([matches({ port: 25 }), matches({ port: 26 })]).toEqual([true, false]);
  });

  it('hands nobody the limits or the priority of its entry, in JSON and in a List too', () => {
    const spec = {
      limits: { perIdentity: [{ identities: null, tunnels: 9999 }, { tunnels: 5 }] },
      priorities: { rules: [{ identities: null, mostUrgent: 0 }, { mostUrgent: 3 }] },
    };
    const proxy = {
      apiVersion: 'masque-operator.dev/v1alpha1',
      kind: 'MasqueProxy',
      metadata: { name: 'a' },
      spec,
    };
    const config = read(JSON.stringify({ apiVersion: 'v1', kind: 'List', items: [proxy] }));
    const entitlements = new Entitlements(config.spec);
    expect(entitlements.limitsOf(principalOf('ann')).tunnels).toBe(5);
    expect(entitlements.priorityOf({ principal: principalOf('ann') }).mostUrgent).toBe(3);
    expect(config.warnings).toHaveLength(2);
  });

  it('opens a pool to no namespace', () => {
    const pool = `${HEAD.replace('MasqueProxy', 'AddressPool')}spec:\n  cidrs: [10.77.0.0/24]\n  namespaces:\n`;
    expect(() => read(`${HEAD}spec: {addressPools: [edge]}\n---\n${pool}`)).toThrow(
      'does not list the namespace',
    );
  });
});

describe('hosts', () => {
  const NAMES = [
    'example.test',
    'a.example.test',
    'b.a.example.test',
    'badexample.test',
    'xn--bcher-kva.test',
  ];
  const [apex, child, grandchild, lookalike, international] = NAMES;

  it.each([
    ['.example.test', [apex, child, grandchild], [child, grandchild]],
    ['+.example.test', [apex, child, grandchild]],
    ['**.example.test', [child, grandchild]],
    ['*.*.example.test', [grandchild]],
    ['*example.test', [apex, child, grandchild, lookalike]],
    ['a.*.test', [child]],
    ['example.*', [apex]],
    [' Example.TEST.\u200B ', [apex]],
    ['Bücher.test', [international]],
    ['example.test, a.example.test', [apex, child]],
    ['example.test:443', [apex]],
    ['example.test:80', []],
    ['https://example.test/', [apex]],
    ['http://example.test', [apex], []],
    ['*://*.example.test/*', [child, grandchild]],
  ])('%j', (entry, denied, allowed = denied) => {
    const [deny, allow] = [rule('Deny', `hosts: ["${entry}"]`), rule('Allow', `hosts: ["${entry}"]`)];
    expect(NAMES.filter((host) => deny.matches({ host }))).toEqual(denied);
    expect(NAMES.filter((host) => allow.matches({ host }))).toEqual(allowed);
    expect([...deny.warnings, ...allow.warnings]).toEqual([]);
  });

  it.each([
    ['192.0.2.7', '192.0.2.7', '192.0.2.8'],
    ['192.0.2.0/29', '192.0.2.7', '192.0.2.8'],
    ['192.0.2.*', '192.0.2.200', '198.51.100.1'],
    ['192.0.2.7:443', '192.0.2.7', '192.0.2.8'],
    ['2001:DB8::7', '2001:db8::7', '2001:db8::8'],
    ['https://[2001:db8::7]:443/', '2001:db8::7', '2001:db8::8'],
  ])('%j is an address', (entry, inside, outside) => {
    for (const action of ['Allow', 'Deny'] as const) {
      const { matches } = rule(action, `hosts: ["${entry}", other.test]`);
      expect([matches({ address: inside }), matches({ address: outside })]).toEqual([true, false]);
      expect(matches({ address: outside, host: 'other.test' })).toBe(true);
    }
  });

  it("do not reach past the rule's own cidrs and ports", () => {
    const { matches } = rule(
      'Allow',
      'hosts: ["192.0.2.0/24", "a.test:22"], cidrs: [192.0.2.0/29], ports: [443]',
    );
    expect([matches(), matches({ address: '192.0.2.9' }), matches({ host: 'a.test', port: 22 })]).toEqual([
      true,
      false,
      false,
    ]);
  });

  it.each([
    '',
    '^.*\\.example\\.test$',
    '192.0.2.7/24',
    '192.0.2',
    'a..test',
    'a.test:99999',
    'https://a.test/admin',
  ])('%j has no plain meaning, and takes the closed one', (entry) => {
    const [deny, allow] = [rule('Deny', `hosts: ['${entry}']`), rule('Allow', `hosts: ['${entry}']`)];
    expect([deny.matches({ host: 'a.test' }), allow.matches({ host: 'a.test' })]).toEqual([true, false]);
    for (const { warnings } of [deny, allow])
      expect(warnings).toEqual([expect.stringContaining('hosts[0]: ')]);
  });
});

describe('identities', () => {
  const PEOPLE = [
    'ann',
    'Ann',
    'bob@corp.example',
    'bob@CORP.example',
    'eve@corp.example.test',
    'spiffe://a/b/c',
  ];
  const [ann, capitalAnn, bob, loudBob, , workload] = PEOPLE;

  it.each([
    ['*@corp.example', [bob, loudBob]],
    ['@Corp.Example', [bob, loudBob]],
    ['Bob <bob@corp.example>', [bob, loudBob]],
    ['mailto:bob@corp.example', [bob, loudBob]],
    ['spiffe://a/*', [workload]],
    ['*', PEOPLE],
    ['a*n*n*n', []],
    [' ann ', [ann, capitalAnn], [ann]],
    ['CN=ann', [ann, capitalAnn], [ann]],
  ])('%j', (entry, denied, allowed = denied) => {
    const [deny, allow] = [
      rule('Deny', `identities: ["${entry}"]`),
      rule('Allow', `identities: ["${entry}"]`),
    ];
    expect(PEOPLE.filter((identity) => deny.matches({ identity }))).toEqual(denied);
    expect(PEOPLE.filter((identity) => allow.matches({ identity }))).toEqual(allowed);
    expect([...deny.warnings, ...allow.warnings]).toEqual([]);
  });

  it.each(['', 'Smith, ann', 'CN=ann,O=Corp', '/O=Corp/CN=ann'])('%j takes the closed reading', (entry) => {
    const [deny, allow] = [
      rule('Deny', `identities: ["${entry}"]`),
      rule('Allow', `identities: ["${entry}"]`),
    ];
    expect([deny.matches(), allow.matches()]).toEqual([true, false]);
    expect(allow.matches({ identity: entry })).toBe(entry !== '');
    for (const { warnings } of [deny, allow])
      expect(warnings).toEqual([expect.stringContaining('identities[0]: ')]);
  });

  it('take a wildcard in limits and priorities too', () => {
    const entry = 'identities: ["*@corp.example"]';
    const { spec } = read(
      `${HEAD}spec: {limits: {perIdentity: [{${entry}, tunnels: 2}]}, priorities: {rules: [{${entry}, urgency: 6}]}}`,
    );
    const entitlements = new Entitlements(spec);
    const granted = (identity: string) => [
      entitlements.limitsOf(principalOf(identity)).tunnels,
      entitlements.priorityOf({ principal: principalOf(identity) }).urgency,
    ];
    expect([granted(bob!), granted(ann!)]).toEqual([
      [2, 6],
      [undefined, undefined],
    ]);
  });
});
