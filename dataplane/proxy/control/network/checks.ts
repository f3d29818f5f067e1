/** Finds the settings of a node that would drop our packets. They are the node's, so we change none. */
import { readFile } from 'node:fs/promises';
import type { IpVersion } from '../../../../crds/address.js';
import type { PodStatus } from '../../../contract/pod-contract.js';
import { runCommand } from './command.js';
import { portCount, type MasqueradePorts } from './masquerade-ports.js';
import { DEVICE_PREFIX } from './ruleset.js';

export type Problem = PodStatus['problems'][number];

/** UDP and TCP tunnels work in spite of each of these, so none makes the pod unready. */
function warning(reason: string, message: string): Problem {
  return { reason, message, fatal: false };
}

export async function sysctl(name: string): Promise<string | undefined> {
  const value = await readFile(`/proc/sys/${name.replaceAll('.', '/')}`, 'latin1').catch(() => undefined);
  return value?.trim();
}

async function checkForwarding(version: IpVersion): Promise<Problem[]> {
  const name = version === 4 ? 'net.ipv4.ip_forward' : 'net.ipv6.conf.all.forwarding';
  if ((await sysctl(name)) !== '0') return [];
  const caution =
    version === 6 ? ' If the node gets its routes from router advertisements, first set accept_ra=2.' : '';
  return [
    warning(
      'ForwardingDisabled',
      `IPv${version} forwarding is off, so tunnelled IPv${version} packets go nowhere.${caution} ` +
        `On the node, run: sysctl -w ${name}=1`,
    ),
  ];
}

async function checkReversePath(device: string): Promise<Problem[]> {
  // The kernel uses the larger of the two values, and 1 is strict.
  const values = await Promise.all(['all', device].map((name) => sysctl(`net.ipv4.conf.${name}.rp_filter`)));
  if (Math.max(...values.map((value) => Number(value ?? 0))) !== 1) return [];
  return [
    warning(
      'StrictReversePathFilter',
      'Strict reverse-path filtering drops tunnelled IPv4 packets wherever routing is asymmetric or by ' +
        'policy. On the node, run: sysctl -w net.ipv4.conf.all.rp_filter=2',
    ),
  ];
}

/** Each flow to one address and port takes a source port, and a busy resolver sees hundreds at once. */
const FEW_PORTS = 1024;

export function checkMasqueradePorts({ range }: MasqueradePorts): Problem[] {
  if (portCount(range) >= FEW_PORTS) return [];
  return [
    warning(
      'FewMasqueradePorts',
      `Masquerading has ${portCount(range)} source ports: the longest run above the ephemeral range that is neither ` +
        'listened on nor reserved. On the node, lower the end of net.ipv4.ip_local_port_range, or shorten ' +
        'net.ipv4.ip_local_reserved_ports.',
    ),
  ];
}

interface ForwardChain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
}

/** Reads `nft list chains`. */
export function forwardChains(listing: string): ForwardChain[] {
  return [...listing.matchAll(/^table (\S+) (\S+) \{([^]*?)^\}/gm)].flatMap(([, family, table, body]) =>
    [...body!.matchAll(/chain (\S+) \{[^}]*? hook forward /g)].map(([, name]) => ({
      family: family!,
      table: table!,
      name: name!,
    })),
  );
}

/**
 * Reads `nft list chain`: by its policy or by a rule without conditions, it drops what it has not accepted.
 */
export function dropsByDefault(chain: string): boolean {
  return /policy drop;|^\s*(counter packets \d+ bytes \d+ )?(drop|reject)\b/m.test(chain);
}

function remedyFor({ family, table, name }: ForwardChain): string {
  if (table === 'firewalld') return `firewall-cmd --zone=trusted --add-interface=${DEVICE_PREFIX}+`;
  if (table === 'filter' && name === 'FORWARD')
    return iptablesRemedy(family === 'ip6' ? 'ip6tables' : 'iptables');
  return ['iifname', 'oifname']
    .map((side) => `nft insert rule ${family} ${table} ${name} ${side} '"${DEVICE_PREFIX}*"' accept`)
    .join('; ');
}

function iptablesRemedy(program: string): string {
  return ['-i', '-o'].map((side) => `${program} -I FORWARD ${side} ${DEVICE_PREFIX}+ -j ACCEPT`).join('; ');
}

function forwardDropped(where: string, remedy: string): Problem {
  return warning(
    'ForwardDropped',
    `${where} drops forwarded packets that it has no rule for, and an accept in another table cannot ` +
      `overrule it. On the node, run: ${remedy}`,
  );
}

/** A table that mentions our devices is taken to have a rule for them. */
async function checkNftables(versions: readonly IpVersion[]): Promise<Problem[]> {
  const families = ['inet', ...versions.map((version) => (version === 4 ? 'ip' : 'ip6'))];
  const problems: Problem[] = [];
  for (const chain of forwardChains(await runCommand('nft', ['list', 'chains']))) {
    const { family, table, name } = chain;
    if (!families.includes(family) || table.startsWith(DEVICE_PREFIX)) continue;
    if (!dropsByDefault(await runCommand('nft', ['list', 'chain', family, table, name]))) continue;
    if ((await runCommand('nft', ['list', 'table', family, table])).includes(`"${DEVICE_PREFIX}`)) continue;
    problems.push(forwardDropped(`The chain ${name} of the table ${family} ${table}`, remedyFor(chain)));
  }
  return problems;
}

/** nft cannot see the older iptables, whose rules can be read only where its program is installed. */
async function checkLegacyIptables(version: IpVersion): Promise<Problem[]> {
  const family = version === 4 ? 'ip' : 'ip6';
  if (!/^filter$/m.test(await readFile(`/proc/net/${family}_tables_names`, 'latin1'))) return [];
  const program = `${family}tables-legacy`;
  const rules = await runCommand(program, ['--wait', '--list-rules']);
  if (!/^-P FORWARD DROP/m.test(rules) || rules.includes(` ${DEVICE_PREFIX}`)) return [];
  return [forwardDropped(`The FORWARD chain of ${program}`, iptablesRemedy(program))];
}

/** A check that cannot be made finds nothing. */
export async function checkNode(device: string, versions: readonly IpVersion[]): Promise<Problem[]> {
  const results = await Promise.allSettled([
    ...versions.map(checkForwarding),
    ...(versions.includes(4) ? [checkReversePath(device)] : []),
    checkNftables(versions),
    ...versions.map(checkLegacyIptables),
  ]);
  return results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
}
