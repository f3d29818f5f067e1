import { renameSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { startProxy, TARGET, testLab, udpTarget, waitFor, type Lab } from '../../lab/vitest.js';
import { bytes, ipRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { ip, read, udp } from '../../unit/wire/ip-packets.js';
import { expectPing, ipStage, openTunnel, POOL, routeToProxy } from './ip-stage.js';

/** What the operator would write for a pod. */
function assignmentFile(lab: Lab, cidr: string) {
  const file = `${lab.directory()}/assignment.json`;
  let revision = 0;
  const assign = (...blocks: { cidr: string; draining?: boolean }[]) => {
    const full = blocks.map((block) => ({
      id: block.cidr,
      pool: 'clients',
      egress: 'Masquerade',
      draining: false,
      ...block,
    }));
    writeFileSync(`${file}.new`, JSON.stringify({ revision: ++revision, blocks: full, clientCidrs: POOL }));
    renameSync(`${file}.new`, file);
    return revision;
  };
  assign({ cidr });
  return { args: ['--assignment', file], assign };
}

describe.runIf(canRun('the life cycle of CONNECT-IP', 'root', 'go'))('open tunnels', () => {
  it('outlast the draining of their block, and end when it is withdrawn', async () => {
    const lab = testLab();
    const { args, assign } = assignmentFile(lab, '10.77.0.0/26');
    const { proxy, net } = await ipStage(lab, { args });
    const status = () => proxy.admin.json('/api/v1/status');
    const old = await openTunnel(net.client, proxy);

    const revision = assign({ cidr: '10.77.0.0/26', draining: true }, { cidr: '10.77.0.64/26' });
    await waitFor('the assignment', async () => (await status()).assignmentRevision === revision);
    await waitFor('the new block', async () => (await proxy.metric('masque_addresses_available')) === 64);
    const fresh = await openTunnel(net.client, proxy);
    expect(fresh.ipv4).toBe('10.77.0.64');
    expect((await status()).blocks).toMatchObject([
      { draining: true, leased: '1' },
      { draining: false, leased: '1' },
    ]);
    await expectPing(old);

    assign({ cidr: '10.77.0.64/26' });
    await old.client.closed();
    await waitFor('its route to go', async () => !(await net.proxy.sh('ip route')).includes('10.77.0.0/26'));
    await expectPing(fresh);
    expect(await proxy.admin.items('leases')).toMatchObject([
      { address: '10.77.0.64/32', block: '10.77.0.64/26' },
    ]);
  });

  it('of two proxies that share a pool on one node reach each other where a rule names the pool', async () => {
    const lab = testLab();
    const options = (cidr: string) => ({
      args: assignmentFile(lab, cidr).args,
      pools: { clients: { cidrs: POOL } },
      spec: { targets: [{ action: 'Allow' as const, cidrs: POOL }] },
    });
    const { proxy, net } = await ipStage(lab, options('10.77.0.0/26'));
    const other = await startProxy(net.proxy, options('10.77.0.64/26'));
    const [a, b] = await Promise.all([openTunnel(net.client, proxy), openTunnel(net.client, other)]);
    await a.client.send(ip(a.ipv4, b.ipv4, 17, udp(1, 2)));
    expect(read(await b.client.receive())).toMatchObject({ from: '10.77.0.0', to: '10.77.0.64' });
  });

  it('are known to a worker that replaces a dead one', async () => {
    const lab = testLab();
    const folder = lab.directory();
    const preload = fileURLToPath(new URL('../control/worker-fault.cjs', import.meta.url));
    const env = { FAULT_FOLDER: folder, NODE_OPTIONS: `--require ${preload}` };
    const { proxy, net, connect } = await ipStage(lab, { spec: { workers: 2 }, env });
    await routeToProxy(net.target, POOL);
    const sender = await udpTarget(net.target, TARGET.ipv4);
    const openOn = (worker: number) =>
      waitFor(`a tunnel on worker ${worker}`, async () => {
        const tunnel = await (await connect()).tunnel({ ...ipRequest(), 'ip-version': '4' });
        const newest = (await proxy.admin.items('tunnels')).at(-1);
        return newest.worker === worker && tunnel;
      });

    const survivor = await openOn(1);
    writeFileSync(`${folder}/0`, '');
    await proxy.waitForMetric('masque_worker_restarts_total');
    await proxy.waitForMetric('masque_workers', {}, 2);
    // Sixteen ports spread over both queues, so each worker must hand packets to the other.
    for (const tunnel of [survivor, await openOn(0)]) {
      const address = JSON.parse((await tunnel.response()).headers['ip-address']!);
      for (let port = 6000; port < 6016; port++) {
        await sender.send({ address, port }, [{ data: bytes('hello') }]);
        expect(read((await tunnel.datagram()).payload).payload.readUInt16BE(2)).toBe(port);
      }
    }
  });
});
