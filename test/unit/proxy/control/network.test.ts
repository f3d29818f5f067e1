import { X509Certificate } from 'node:crypto';
import { expect, it } from 'vitest';
import { parseCidr } from '../../../../crds/address.js';
import { compileRules } from '../../../../dataplane/policy/target-policy.js';
import { dropsByDefault, forwardChains } from '../../../../dataplane/proxy/control/network/checks.js';
import { renderRuleset } from '../../../../dataplane/proxy/control/network/ruleset.js';
import { namesProxy } from '../../../../dataplane/proxy/control/requests/proxy-names.js';
import { createAuthority } from '../../../lab/index.js';

it('the rules masquerade only the blocks that ask, and hold no name from a manifest', () => {
  const text = '"; flush ruleset';
  const blocks = [
    { id: text, pool: text, cidr: '10.77.0.0/26', egress: 'Masquerade', draining: true },
    { id: text, pool: text, cidr: 'FD77::/120', egress: 'Routed', draining: false },
  ] as const;
  const rules = compileRules([
    { action: 'Allow', identities: [text], hosts: [text], cidrs: ['10.0.0.5', '10.0.0.0/8'] },
  ]);
  const policy = { rules, nodeCidrs: [parseCidr('10.0.0.5')], clientCidrs: [], adminPort: 9464 };
  const commands = renderRuleset(
    'masq-1',
    { blocks, policy },
    { range: { first: 61000, last: 65535 }, taken: [] },
  );
  expect(commands.join()).not.toContain('flush');
  expect(commands.filter((command) => /^add rule.*[{@]/.test(command))).toEqual([]);
  expect(
    commands.filter((command) => /^add rule inet \S+ (to_node|input|postrouting) /.test(command)),
  ).toEqual([
    'add rule inet masq-1 to_node tcp dport 9464 drop',
    'add rule inet masq-1 to_node ip daddr 10.0.0.5 accept',
    'add rule inet masq-1 to_node drop',
    'add rule inet masq-1 input iifname "masq-1" jump to_node',
    'add rule inet masq-1 postrouting ip saddr 10.77.0.0-10.77.0.63 oifname != "masq-*" jump translate',
  ]);
});

it('a forward chain drops by its policy or by a rule without conditions', () => {
  const chain = (name: string, hook: string) => `\tchain ${name} {\n\t\t${hook}\n\t}\n`;
  const listing =
    `table ip filter {\n${chain('DOCKER', '')}${chain('FORWARD', 'type filter hook forward priority filter; policy drop;')}}\n` +
    `table inet other {\n${chain('in', 'type filter hook input priority filter; policy drop;')}}\n`;
  expect(forwardChains(listing)).toEqual([{ family: 'ip', table: 'filter', name: 'FORWARD' }]);
  const rules = [
    'policy drop;',
    '\treject with icmpx admin-prohibited',
    '\tcounter packets 0 bytes 0 drop',
    '\tct state invalid drop',
  ];
  expect(rules.map(dropsByDefault)).toEqual([true, true, true, false]);
});

it('the proxy is named by its certificate, its hostnames and the address that was dialled', async () => {
  const { cert } = await (
    await createAuthority()
  ).issue({ commonName: 'x', names: ['*.example.com', '192.0.2.7'] });
  const local = { address: '::ffff:192.0.2.1', port: 4443 };
  const names = namesProxy({ hostnames: ['edge.test'], certificates: [new X509Certificate(cert)], local });
  const hosts = ['EDGE.test', '192.0.2.1', '192.0.2.7', 'a.example.com', 'other.test', '192.0.2.8'];
  expect(hosts.filter((host) => names(host, 443, false))).toEqual(hosts.slice(0, 4));
  // A request with IP-Protocol is a flow unless it can only mean the proxy.
  expect(hosts.filter((host) => names(host, 4443, true))).toEqual(hosts.slice(0, 3));
  expect(hosts.filter((host) => names(host, 53, true))).toEqual([]);
});
