/**
 * The addresses at which the node itself receives packets. They come from the kernel's local routes, since
 * `os.networkInterfaces` leaves out interfaces that are down (kube-proxy keeps addresses on one), broadcast
 * and anycast addresses, and ranges made local by a route.
 */
import { readFile } from 'node:fs/promises';
import os from 'node:os';
import { cidrAround, formatCidr, parseAddress, type Cidr } from '../../crds/address.js';
import { addon } from '../io/addon.js';

/** The files take milliseconds to read, and more on a node with many routes, so changes are taken together. */
export const POLL_MS = 2000;
const RTF_ANYCAST = 0x0010_0000;
const RTF_LOCAL = 0x8000_0000;

/** Reads /proc/net/fib_trie, where the routes of an address follow it, a line each. */
export function localIpv4Routes(trie: string): Cidr[] {
  return [...trie.matchAll(/\|-- ([\d.]+)\n((?: +\/.*\n?)+)/g)].flatMap(([, text, routes]) => {
    const address = parseAddress(text!);
    const local = [...routes!.matchAll(/\/(\d+) \w+ (?:LOCAL|BROADCAST)/g)];
    return address ? local.map(([, prefix]) => cidrAround(address, Number(prefix))) : [];
  });
}

/** Reads /proc/net/ipv6_route: the destination, its length, and in the ninth column the flags. */
export function localIpv6Routes(table: string): Cidr[] {
  return table
    .split('\n')
    .map((line) => line.split(/ +/))
    .filter((columns) => (parseInt(columns[8] ?? '0', 16) & (RTF_LOCAL | RTF_ANYCAST)) !== 0)
    .map(([value, prefix]) => ({ version: 6, value: BigInt(`0x${value}`), prefix: parseInt(prefix!, 16) }));
}

function interfaceAddresses(): Cidr[] {
  return Object.values(os.networkInterfaces())
    .flatMap((entries) => entries ?? [])
    .flatMap(({ address }) => parseAddress(address) ?? [])
    .map((address) => cidrAround(address));
}

/** A kernel without IPv6, or a sandbox, lacks a file. Any other failure must not shorten the list. */
async function readIfPresent(file: string): Promise<string> {
  try {
    return await readFile(file, 'latin1');
  } catch (error) {
    if (error instanceof Error && 'code' in error && /ENOENT|EACCES/.test(String(error.code))) return '';
    throw error;
  }
}

async function readNodeAddresses(): Promise<Map<string, Cidr>> {
  const cidrs = [
    ...localIpv4Routes(await readIfPresent('/proc/net/fib_trie')),
    ...localIpv6Routes(await readIfPresent('/proc/net/ipv6_route')),
    ...interfaceAddresses(),
  ];
  // A local default route is how transparent proxies catch marked packets. It claims no address.
  return new Map(cidrs.filter(({ prefix }) => prefix > 0).map((cidr) => [formatCidr(cidr), cidr]));
}

/** A sandbox may refuse the socket. The files are then read at every poll. */
function openNotices(): number | undefined {
  try {
    return addon.openRouteNotices();
  } catch {
    return undefined;
  }
}

/** Reports the addresses before it resolves, and again when they change. The result stops the watch. */
export async function watchNodeAddresses(report: (cidrs: Cidr[]) => void): Promise<() => void> {
  // Opened first, so that no change falls between it and the first reading.
  let notices = openNotices();
  let known: string | undefined;
  let failed = false;
  let reading = true;
  const refresh = async (): Promise<void> => {
    const addresses = await readNodeAddresses().finally(() => (reading = false));
    const key = [...addresses.keys()].join();
    if (key !== known) report([...addresses.values()]);
    known = key;
  };
  const timer = setInterval(() => {
    if (reading || !(notices === undefined || addon.takeRouteNotices(notices) || failed)) return;
    [reading, failed] = [true, false];
    // Out of file descriptors, the last list stays in force until a later poll succeeds.
    refresh().catch(() => (failed = true));
  }, POLL_MS).unref();
  const stop = (): void => {
    clearInterval(timer);
    if (notices !== undefined) addon.closeFd(notices);
    notices = undefined;
  };
  await refresh().catch((error) => {
    stop();
    throw error;
  });
  return stop;
}
