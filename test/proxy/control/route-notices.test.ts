import { describe, expect, it } from 'vitest';
import { NamespaceHost, testLab } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';

const ADDON = new URL('../../../dist/dataplane/io/addon.js', import.meta.url).href;

/** Prints whether there was a notice before the command, after it, and once more. */
const PROGRAM = `
  import { execSync } from 'node:child_process';
  import { addon } from '${ADDON}';
  const fd = addon.openRouteNotices();
  const before = addon.takeRouteNotices(fd);
  execSync(process.argv[1]);
  console.log(before, addon.takeRouteNotices(fd), addon.takeRouteNotices(fd));
`;

describe.runIf(canRun('notices of routes', 'root'))("the kernel's notices of routes", () => {
  it.each([
    ['an IPv4 address on a device that is down', 'ip address add 203.0.113.7/32 dev idle'],
    ['an IPv6 address on a device that is down', 'ip address add 2001:db8::7/128 dev idle nodad'],
    ['a local IPv4 route', 'ip route add local 203.0.113.0/24 dev lo'],
    ['a local IPv6 route', 'ip route add local 2001:db8::/64 dev lo'],
    ['more routes than the socket holds', "seq -f 'route add local 203.0.113.%g dev lo' 250 | ip -batch -"],
  ])('tell once of %s', async (_, command) => {
    const host = await NamespaceHost.create(testLab(), 'node');
    await host.sh('ip link add idle type veth peer name idle-peer');
    const printed = await host.run(process.execPath, ['--input-type=module', '--eval', PROGRAM, command]);
    expect(printed.trim()).toBe('false true false');
  });
});
