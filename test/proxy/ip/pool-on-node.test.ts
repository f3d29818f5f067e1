import { describe, expect, it } from 'vitest';
import { testLab, waitFor } from '../../lab/vitest.js';
import { ipRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { expectPing, ipStage, openTunnel } from './ip-stage.js';

const poolOf = (...cidrs: string[]) => ({ pools: { clients: { cidrs } } });

describe.runIf(canRun('pools that meet the networks of the node', 'root', 'go'))('a pool', () => {
  it("on the node's LAN leases neither its network nor its broadcast address", async () => {
    const { proxy, connect } = await ipStage(testLab(), poolOf('198.51.100.0/31', '198.51.100.254/31'));
    const connection = await connect();
    const ask = async (fields = {}) => {
      const { status, headers } = await (
        await connection.request({ ...ipRequest(), 'ip-version': '4', ...fields })
      ).response();
      return headers['ip-address'] ?? status;
    };
    expect(await ask({ 'ip-address': '"198.51.100.255"' })).toBe(409);
    // 198.51.100.1 is the node's own.
    expect([await ask(), await ask()]).toEqual(['"198.51.100.254"', 503]);
    expect((await proxy.admin.json('/api/v1/status')).blocks).toMatchObject([
      { leased: '2' },
      { leased: '2' },
    ]);
  });

  it("inside the node's pod network is not routed, and works once it is corrected", async () => {
    const { proxy, net } = await ipStage(testLab());
    await net.proxy.sh(`
      ip link add cni0 type veth peer name pod
      ip address add 10.244.1.1/24 dev cni0
      ip link set cni0 up
      ip link set pod up`);
    const problems = async () => (await proxy.admin.json('/api/v1/status')).problems;
    proxy.rewrite(poolOf('10.244.1.64/26'));
    await waitFor('a problem', async () => (await problems()).length > 0);
    expect(await problems()).toMatchObject([
      { reason: 'RouteConflict', message: expect.stringContaining('cni0') },
    ]);
    expect(await net.proxy.sh('ip route get 10.244.1.70')).toContain('dev cni0');
    proxy.rewrite(poolOf('10.78.0.0/24'));
    await waitFor('the problem to clear', async () => (await problems()).length === 0);
    await expectPing(await openTunnel(net.client, proxy));
  });
});
