/** A narrow path may cost an IP tunnel some speed, never its life. */
import { describe, expect, it } from 'vitest';
import { FAMILIES, PROXY, TARGET, testLab, waitFor, type Process } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { ping } from '../client/masque-client.js';
import { vpnPath } from './vpn-path.js';

const WAYS = ['download', 'upload'] as const;
const BYTES = 300_000;
const PATH = { roundTripMs: 4 };
const TOO_BIG = ['icmp type destination-unreachable', 'icmpv6 type packet-too-big'];

/** With ICMP the link itself is narrow, and says so. Without, packets vanish, and both ends drop "too big". */
async function setUp(icmp: boolean) {
  const vpn = await vpnPath(testLab(), PATH);
  const { path } = vpn;
  if (!icmp)
    for (const host of [path.client, path.target]) for (const match of TOO_BIG) await host.drop(match);
  const narrow = async (mtu: number) => {
    if (icmp) for (const end of [path.access.a, path.access.b]) await end.setMtu(mtu);
    else await path.set({ ...PATH, mtu });
  };
  const openAll = () => Promise.all(FAMILIES.flatMap((family) => WAYS.map((way) => vpn.open(family, way))));
  const deviceMtu = async () => Number(await path.client.sh('cat /sys/class/net/masque0/mtu'));
  const widened = () => waitFor("the device's MTU to rise", async () => (await deviceMtu()) > 1400);
  return { ...vpn, narrow, openAll, deviceMtu, widened };
}

function expectOneTunnel({ stderr }: Process) {
  expect(stderr.match(/^(Connected|Lost).*/gm)).toEqual([expect.stringContaining('over HTTP/3')]);
}

describe.runIf(canRun('narrow paths', 'root', 'go'))('masque ip', { timeout: 120_000 }, () => {
  describe.each([true, false])('with ICMP: %s', (icmp) => {
    it('moves TCP both ways on both families at path MTUs of 1280, 1300, 1360 and 1500', async () => {
      const { connect, narrow, openAll, path } = await setUp(icmp);
      // IPv6 to the proxy leaves the least room.
      for (const [mtu, outer] of [
        [1280, 'ipv6'],
        [1280, 'ipv4'],
        [1300, 'ipv4'],
        [1360, 'ipv4'],
        [1500, 'ipv4'],
      ] as const) {
        await narrow(mtu);
        const client = await connect(PROXY[outer]);
        await Promise.all((await openAll()).map((move) => move(BYTES)));
        expect(await ping(path.client, TARGET.ipv6, '-M', 'do', '-s', '1232')).toContain('1 received');
        expectOneTunnel(client);
        await client.stop();
      }
    });

    it.each([1280, 1360])('finishes them when the MTU drops to %i midway', async (mtu) => {
      const { connect, narrow, openAll, widened } = await setUp(icmp);
      const client = await connect();
      await widened();
      const transfers = await openAll();
      await Promise.all(transfers.map((move) => move(BYTES)));
      await narrow(mtu);
      await Promise.all(transfers.map((move) => move(BYTES)));
      expectOneTunnel(client);
    });
  });

  it("lowers its device's MTU when the path narrows, though it only downloads", async () => {
    const { connect, narrow, open, deviceMtu, widened } = await setUp(false);
    await connect();
    await widened();
    const download = await open('ipv6', 'download');
    await narrow(1360);
    await waitFor(
      "the device's MTU to fall",
      async () => {
        await download(BYTES);
        return (await deviceMtu()) < 1300;
      },
      60_000,
    );
  });

  it('keeps its tunnel through 25 IPv6 downloads that overflow a short queue', async () => {
    const { connect, open, path, proxy } = await vpnPath(testLab(), {});
    const client = await connect();
    await path.set({ mbit: 20, queueMs: 20, roundTripMs: 80 });
    for (let n = 0; n < 25; n++) await (await open('ipv6', 'download'))(1_000_000);
    expectOneTunnel(client);
    expect(await proxy.admin.items('tunnels')).toHaveLength(1);
  });
});
