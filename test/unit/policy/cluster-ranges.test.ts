/** Everything here is a pure function: no packet is sent to any of these addresses. */
import { describe, expect, it } from 'vitest';
import { parseAddress, parseCidr } from '../../../crds/address.js';
import type { TargetRule } from '../../../crds/masque-proxy.js';
import { principalOf } from '../../../dataplane/policy/principal.js';
import { mayTarget } from '../../../dataplane/policy/routes.js';
import { compileRules, TargetPolicy } from '../../../dataplane/policy/target-policy.js';

const held = (device: string, ...addresses: string[]) =>
  addresses.map((each) => ({ ...parseCidr(each), device }));

function policyOf(...rules: TargetRule[]) {
  const policy = new TargetPolicy();
  policy.update({
    rules: compileRules(rules),
    // The last is a Service whose external address is the node's own.
    nodeCidrs: [
      ...held('eth0', '10.0.0.5', '172.20.0.5'),
      ...held('kube-ipvs0', '10.96.0.10', 'fd96::a', '172.20.0.5'),
    ],
    clusterCidrs: ['2600:1:0:100::/56', '2600:1::7', '11.8.0.0/14'].map(parseCidr),
    adminPort: 9464,
  });
  /** Whether UDP, TCP and IP tunnels reach it, which must agree. */
  const open = (text: string) => {
    const target = { principal: principalOf('ann'), address: parseAddress(text)!, port: 53 };
    const byIp = mayTarget(policy.filterFor(principalOf('ann')), target.address);
    expect([17, 6].map((protocol) => policy.allows({ ...target, protocol }))).toEqual([byIp, byIp]);
    return byIp;
  };
  return { policy, open };
}

describe("the cluster's public ranges", () => {
  const INSIDE = [
    '34.118.224.1',
    '34.118.239.255',
    '64:ff9b::34.118.224.1',
    '2600:1:0:101::9',
    '2600:1::7',
    '11.9.0.1',
  ];

  it('are closed by default, and their neighbours are not', () => {
    const { open } = policyOf();
    expect(INSIDE.filter(open)).toEqual([]);
    expect(['34.118.223.255', '34.118.240.0', '2600:1::8', '11.12.0.0'].every(open)).toBe(true);
  });

  it('open to a rule, as private ones do', () => {
    expect(INSIDE.filter(policyOf({ action: 'Allow', cidrs: ['34.118.224.0/20'] }).open)).toEqual(
      INSIDE.slice(0, 3),
    );
    expect(INSIDE.filter(policyOf({ action: 'Allow' }).open)).toEqual(INSIDE);
  });
});

describe('Service addresses that are bound on the node', () => {
  it('open to an Allow for the Service range, except at the admin port', () => {
    const { policy, open } = policyOf({ action: 'Allow', cidrs: ['10.96.0.0/12', 'fd96::/112'] });
    expect(['10.96.0.10', 'fd96::a'].every(open)).toBe(true);
    expect(
      policy.allows({
        principal: principalOf('ann'),
        address: parseAddress('10.96.0.10')!,
        protocol: 6,
        port: 9464,
      }),
    ).toBe(false);
  });

  it.for([undefined, ['0.0.0.0/0', '::/0'], ['10.0.0.0/8', '172.20.0.0/24']])(
    'stay closed, like the node, under %j',
    (cidrs) => {
      const { open } = policyOf({ action: 'Allow', cidrs });
      expect(['10.96.0.10', 'fd96::a', '10.0.0.5', '172.20.0.5'].filter(open)).toEqual([]);
    },
  );
});
