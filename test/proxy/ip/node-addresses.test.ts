import { describe, expect, it } from 'vitest';
import { NamespaceHost, testLab, udpTarget, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { ip, udp } from '../../unit/wire/ip-packets.js';
import { ipStage, openTunnel } from './ip-stage.js';

const built = (file: string) => new URL(`../../../dist/${file}`, import.meta.url).href;

/** Prints each report on a line. Without timers to poll by, only a notice can bring a second one. */
const PROGRAM = `
  import { formatCidr } from '${built('crds/address.js')}';
  import { watchNodeAddresses } from '${built('dataplane/proxy/control/network/addresses.js')}';
  setInterval(() => {}, 1e6);
  globalThis.setInterval = undefined;
  await watchNodeAddresses((all) => console.log(all.map((one) => formatCidr(one) + ' ' + one.device).join()));
`;

async function watchedNode() {
  const host = await NamespaceHost.create(testLab(), 'node');
  await host.sh('ip link add idle type veth peer name idle-peer');
  const watcher = host.spawn(process.execPath, ['--input-type=module', '--eval', PROGRAM]);
  await watcher.waitForOutput(/127\.0\.0\.1\/32 lo/);
  return { host, latest: () => watcher.stdout.split('\n').at(-2)?.split(',') ?? [] };
}

describe.runIf(canRun("the node's addresses", 'root'))("the node's addresses", () => {
  it('are reported by notice, each with its device, as they come and go', async () => {
    const { host, latest } = await watchedNode();
    for (const [change, expected] of [
      ['address % 203.0.113.7/32 dev idle', '203.0.113.7/32 idle'],
      ['address % 2001:db8::7/128 dev idle nodad', '2001:db8::7/128 idle'],
      ['address % 203.0.113.8 peer 203.0.113.9 dev idle', '203.0.113.8/32 idle'],
      ['address % 198.51.100.1/24 dev lo', '198.51.100.255/32 lo'],
      ['route % local 203.0.113.0/24 dev lo', '203.0.113.0/24 lo'],
      ['route % local 2001:db8::/64 dev lo', '2001:db8::/64 lo'],
      ['route % local 192.0.2.0/24 dev lo table 1000', '192.0.2.0/24 lo'],
    ] as const) {
      await host.sh(`ip ${change.replace('%', 'add')}`);
      await waitFor(`${expected} to come`, () => latest().includes(expected));
      await host.sh(`ip ${change.replace('%', 'delete')}`);
      await waitFor(`${expected} to go`, () => !latest().includes(expected));
    }
  });

  it('are all reported after a burst, without the routes that claim no address', async () => {
    const { host, latest } = await watchedNode();
    await host.sh(`
      ip route add local default dev lo table 100
      ip route add 192.0.2.0/24 dev lo
      for net in 1 2 3 4 5 6 7 8; do seq -f "address add 10.96.$net.%g/32 dev idle" 250; done | ip -batch -`);
    await waitFor('every address', () => latest().filter((entry) => entry.endsWith(' idle')).length === 2000);
    expect(latest().filter((entry) => /^(0\.0\.0\.0|192\.0\.2\.0)\//.test(entry))).toEqual([]);
  });
});

describe.runIf(canRun('ClusterIPs on the node', 'root', 'go'))('a tunnel', () => {
  it('reaches one of a thousand ClusterIPs that IPVS has bound on the node', async () => {
    const spec = { targets: [{ action: 'Allow' as const, cidrs: ['10.96.0.0/12'] }] };
    const { net, proxy } = await ipStage(testLab(), { spec });
    const service = '10.96.8.250';
    await net.proxy.sh(`
      ip link add kube-ipvs0 type veth peer name unused
      for net in 1 2 3 4 5 6 7 8; do seq -f "address add 10.96.$net.%g/32 dev kube-ipvs0" 2 2 250; done | ip -batch -`);
    await waitFor('the last rule', async () => (await net.proxy.sh('nft list ruleset')).includes(service));
    const echo = await udpTarget(net.proxy, service);
    const tunnel = await openTunnel(net.client, proxy);
    expect((await tunnel.exchange(ip(tunnel.ipv4, service, 17, udp(1, echo.port)))).from).toBe(service);
  });
});
