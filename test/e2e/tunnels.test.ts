import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, it } from 'vitest';
import { overlaps, parseCidr } from '../../crds/address.js';
import { addressOn, egressNumber, TARGET } from '../cluster/addresses.js';
import { FAMILIES, hostPort, udpTarget, waitFor } from '../lab/index.js';
import { http3Origin, masqueGoDownload, masqueGoEcho, scriptedClient } from '../peers/index.js';
import { deployProxy, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { IpTunnel } from './ip-tunnel.js';
import { IN_SYSTEM, settledLeader } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';

onCluster('a MasqueProxy with an AddressPool on two nodes', (stage) => {
  const { cluster } = stage;
  const networkStates = () => Promise.all(cluster.nodes.map((node) => node.networkState()));
  const blocks = () => cluster.kubectl.list('addressblocks');
  const tunnels: IpTunnel[] = [];
  let proxy: DeployedProxy;
  let untouched: string[][];

  beforeAll(async () => {
    untouched = await networkStates();
    const pools = { clients: { cidrs: ['10.77.0.0/16', 'fd77::/64'] } };
    proxy = await deployProxy(stage, { namespace: 'edge', pools });
  });

  it('lists the endpoints and templates that clients need', async () => {
    const { status } = await proxy.get();
    expect(status.endpoints).toMatchObject(
      cluster.nodes.map(({ name, ipv4 }) => ({ node: name, address: ipv4, port: 4443, ready: true })),
    );
    expect(status.templates.udp).toContain(
      'https://192.0.2.1:4443/.well-known/masque/udp/{target_host}/{target_port}/',
    );
    expect(status.templates.ip).toContain('https://192.0.2.2:4443/.well-known/masque/ip/{target}/{ipproto}/');
  });

  it("carries masque-go's download of 20 MiB over HTTP/3 through each node", async () => {
    const origin = await http3Origin(stage.target, TARGET.ipv4);
    for (const node of cluster.nodes) {
      expect(await masqueGoDownload(stage.client, proxy.endpoint(node), origin)).toEqual(origin.expected);
    }
  });

  it("answers on each node's IPv6 address", async () => {
    const echo = await udpTarget(stage.target, TARGET.ipv6);
    for (const node of cluster.nodes) {
      const { reply } = await masqueGoEcho(stage.client, proxy.endpoint(node, node.ipv6), echo, 'six');
      expect(reply).toBe('six');
    }
  });

  it("carries connect-ip-go's 1280-byte packets through each node, on IPv4 and IPv6", async () => {
    for (const node of cluster.nodes) {
      const tunnel = await IpTunnel.open(stage.client, proxy.endpoint(node));
      tunnels.push(tunnel);
      for (const family of FAMILIES) {
        const echo = await udpTarget(stage.target, TARGET[family]);
        await tunnel.exchange(echo, 1280);
        const [seen] = await echo.take();
        expect(seen!.from.address).toBe(addressOn('egress', egressNumber(node.number))[family]);
      }
    }
  });

  it('gives the nodes different blocks, and shows their leases in the admin API and /metrics', async () => {
    const held = (await blocks()).map(({ spec }) => ({ node: spec.node, cidr: parseCidr(spec.cidr) }));
    for (const [i, node] of cluster.nodes.entries()) {
      const { addresses } = tunnels[i]!;
      const holders = addresses.map((address) =>
        held.filter(({ cidr }) => overlaps(cidr, parseCidr(address))).map((block) => block.node),
      );
      expect(holders).toEqual([[node.name], [node.name]]);

      const leases = await proxy.admin(node).items('leases');
      expect(leases.map(({ address }) => address).sort()).toEqual(addresses.toSorted());
      const series = (await proxy.admin(node).metrics()).series('masque_address_lease_info');
      expect(series.map(({ labels }) => labels.address).sort()).toEqual(addresses.toSorted());
    }
  });

  it('shows the fleet with kubectl masque', async () => {
    const echo = await udpTarget(stage.target, TARGET.ipv4);
    const connection = await (await scriptedClient(stage.client)).connect(proxy.endpoint(cluster.nodes[1]!));
    await connection.udp(echo, { priority: 'u=5, du=1' });
    const items = async (listing: string) => JSON.parse(await proxy.plugin(listing, '-o', 'json')).items;

    const status = await proxy.plugin('status');
    expect(status).toMatch(/^edge +True +2\/2 /m);
    for (const { name } of cluster.nodes) expect(status).toMatch(new RegExp(`${name} +Ready `));
    const leased = (await items('leases')).map(({ address }: any) => address);
    expect(leased.sort()).toEqual(tunnels.flatMap(({ addresses }) => addresses).sort());
    expect(await items('flows')).toContainEqual(
      expect.objectContaining({ node: 'node-2', kind: 'udp', target: hostPort(echo.address, echo.port) }),
    );
    expect(await items('priorities')).toContainEqual(
      expect.objectContaining({ node: 'node-2', urgency: 5, datagramUrgency: 1 }),
    );
  });

  it('writes a client-config that is all that masque udp and masque ip need', async () => {
    const echo = await udpTarget(stage.target, TARGET.ipv4);
    const config = ['--config', cluster.lab.file('client.yaml', await proxy.plugin('client-config', 'edge'))];
    const { env } = cluster;
    const send = ['udp', hostPort(echo.address, echo.port), '--send', 'hello', ...config];
    expect(await stage.client.run('masque', send, { env })).toContain('hello');

    const vpn = stage.client.spawn('masque', ['ip', '--route', TARGET.ipv4, ...config], { env });
    await vpn.waitForOutput(/is up/);
    (await stage.client.udpSocket('0.0.0.0')).send('routed', echo.port, echo.address);
    expect((await echo.take(2)).map(({ data }) => String(data))).toEqual(['hello', 'routed']);
    await vpn.stop();
  });

  it('makes no write when a new leader reconciles everything again', async () => {
    const writes = () =>
      cluster.kubectl
        .writes()
        .filter(({ user, resource }) => user.endsWith(':masque-operator') && resource !== 'leases');
    // Leases in the pool's status trail the pods by a poll, and freed ones by a grace period.
    const quietFor = async (ms: number) => {
      const before = writes().length;
      await sleep(ms);
      return writes().length === before;
    };
    await waitFor('the operator to go quiet', () => quietFor(6000), SETTLE_MS);
    const before = writes().length;
    expect(before).toBeGreaterThan(0);

    await cluster.kubectl.run('delete', 'pod', ...IN_SYSTEM, (await settledLeader(cluster)).metadata.name);
    await settledLeader(cluster);
    await sleep(3000);
    expect(writes().slice(before)).toEqual([]);
  });

  it('leaves no pod, block, interface, route or rule when the MasqueProxy is deleted', async () => {
    expect(await networkStates()).not.toEqual(untouched);
    await cluster.kubectl.run('delete', ...proxy.ref);
    await waitFor('the pods to go', async () => (await proxy.pods()).length === 0, SETTLE_MS);
    await waitFor('the blocks to be freed', async () => (await blocks()).length === 0, SETTLE_MS);
    expect(await networkStates()).toEqual(untouched);
  });
});
