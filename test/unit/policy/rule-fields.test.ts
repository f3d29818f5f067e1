import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { withEmptiedSelectors } from '../../../crds/emptied-selectors.js';
import { ipTemplate, udpTemplate } from '../../../crds/template-field.js';
import { firstReleaseTargets } from '../../../dataplane/contract/first-release-rules.js';
import { PathTemplate } from '../../../dataplane/wire/uri-template.js';

describe('rules for a pod of the first release', () => {
  it('spell out what it would misread', () => {
    expect(
      firstReleaseTargets([
        { action: 'Deny', hosts: ['.example.test', 'https://a.test:8443/', '192.0.2.7'] },
        { action: 'Deny', identities: [], ports: [25] },
        { action: 'Allow', identities: [], cidrs: ['10.0.0.0/8'] },
        { action: 'Allow', identities: ['*'], cidrs: ['10.1.0.0/16'] },
      ]),
    ).toEqual([
      { action: 'Deny', hosts: ['example.test', '*.example.test'] },
      { action: 'Deny', cidrs: ['192.0.2.7/32'] },
      { action: 'Deny', hosts: ['a.test'], ports: [8443] },
      { action: 'Deny', ports: [25] },
      { action: 'Allow', cidrs: ['10.1.0.0/16'] },
    ]);
  });

  it('stay within the sizes that it accepts', () => {
    const hosts = Array.from({ length: 64 }, (_, i) => `.site-${i}.test`);
    expect(firstReleaseTargets([{ action: 'Deny', hosts, ports: [] }])).toEqual([{ action: 'Deny', hosts }]);
  });
});

it('the nulls of the last `kubectl apply` come back, in the rule that had them', () => {
  const wide = { action: 'Allow', ports: [53] };
  const applied = {
    spec: { targets: [wide, { ...wide, identities: null }, { action: 'Allow', hosts: null }] },
  };
  const annotations = { 'kubectl.kubernetes.io/last-applied-configuration': JSON.stringify(applied) };
  const patchedSince = { action: 'Allow', cidrs: ['10.0.0.0/8'] };
  const stored = { metadata: { annotations }, spec: { targets: [wide, { ...wide }, patchedSince] } };
  expect(withEmptiedSelectors(stored).spec.targets).toEqual([
    wide,
    { ...wide, identities: [] },
    patchedSince,
  ]);
});

it("the schema and the proxy's parser agree on templates", () => {
  const pieces = [
    ...['/', 'a', '?', '&', '=', ',', '%2f', '%', '#', '{', '}', '{+target}', '{target*}', 'target,'],
    ...[
      '{target_host}',
      '{target_port}',
      '{?target_host,target_port}',
      '{&target_port}',
      '{target_host,target_port}',
    ],
    ...['{target}', '{?ipproto}', '{target,target}'],
  ];
  const templates = fc.array(fc.constantFrom(...pieces), { maxLength: 5 }).map((each) => `/${each.join('')}`);
  const property = fc.property(templates, fc.constantFrom('udp', 'ip'), (text, kind) => {
    let fault = '';
    try {
      new PathTemplate(text, kind);
    } catch (error) {
      fault = String(error);
    }
    // The schema looks for repeats only of the variables that this kind has.
    fc.pre(!fault.includes(' twice') || fault.includes('variable target_') === (kind === 'udp'));
    expect((kind === 'udp' ? udpTemplate : ipTemplate).safeParse(text).success).toBe(fault === '');
  });
  fc.assert(property, { seed: 6570, numRuns: 5000 });
});
