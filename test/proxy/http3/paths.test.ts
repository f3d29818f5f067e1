/** The network between the client, the proxy and the target changes or misbehaves. */
import { describe, expect, it } from 'vitest';
import {
  CLIENT,
  FAMILIES,
  link,
  PROXY_EGRESS,
  TARGET,
  tcpTarget,
  testLab,
  UdpRelay,
  udpTarget,
  waitFor,
} from '../../lab/vitest.js';
import { H3, http3Origin, masqueGoDownload, tcpRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { echoDespiteLoss, networkStage, openReturnPath, shared } from '../stage.js';

const BEYOND_THE_PROXY = [TARGET.ipv4, TARGET.ipv6, '203.0.113.2', '2001:db8:3::2'];
const OTHER_ADDRESS = '192.0.2.3';

describe.runIf(canRun('changing paths', 'root', 'go', 'python3'))(
  'with two workers, a tunnel survives',
  () => {
    const stage = shared(async (lab) => {
      const stage = await networkStage(lab, { spec: { workers: 2 } });
      await stage.net.client.sh(`ip address add ${OTHER_ADDRESS}/24 dev to-proxy`);
      return stage;
    });

    // Were packets steered by address, each change would have an even chance of missing the worker.
    const SOURCES = [CLIENT.ipv4, CLIENT.ipv4, OTHER_ADDRESS];

    it("a NAT's change of the client's port and address, on either worker", async () => {
      const workers = new Set<number>();
      for (let n = 0; n < 4 || workers.size < 2; n++) {
        expect(n, 'connections before both workers had one').toBeLessThan(40);
        const relay = await UdpRelay.start(stage.net.client, stage.proxy, CLIENT.ipv4);
        const tunnel = await (
          await stage.client.connect({ ...stage.proxy, ...relay.endpoint })
        ).udp(stage.echo);
        for (const [step, source] of SOURCES.entries()) {
          await echoDespiteLoss(tunnel, `before change ${step}`);
          await relay.rebind(source);
        }
        await echoDespiteLoss(tunnel, 'after the last change');
        for (const { worker } of await stage.proxy.admin.items('tunnels')) workers.add(worker);
      }
    });

    it("the client's own migration to a new port, address and connection ID", async () => {
      for (let n = 0; n < 4; n++) {
        const tunnel = await stage.udp();
        for (const source of SOURCES.slice(1)) {
          await tunnel.connection.migrate(source);
          await echoDespiteLoss(tunnel, `from ${source} `.padEnd(1200, '.'));
        }
      }
    });
  },
);

describe.runIf(canRun('network faults', 'root', 'go', 'python3'))('a tunnel', () => {
  const stage = shared((lab) =>
    networkStage(lab, { spec: { targets: [{ action: 'Allow', cidrs: BEYOND_THE_PROXY }] } }),
  );

  // RFC 9298 section 3.1.
  it.each(FAMILIES)('ends alone when its target answers "port unreachable", on %s', async (family) => {
    const target = await udpTarget(stage.net.target, TARGET[family]);
    const connection = await stage.connect();
    const [tunnel, other] = [await connection.udp(target), await connection.udp(stage.echo)];
    await tunnel.echo('while it listens');
    await target.close();
    await tunnel.sendDatagram('to a closed port');
    expect(await tunnel.ended()).toBe(H3.CONNECT_ERROR);
    expect(await other.echo('undisturbed')).toBe('undisturbed');
    await udpTarget(stage.net.target, target.address, { port: target.port });
    expect(await (await connection.udp(target)).echo('it listens again')).toBe('it listens again');
  });

  it.each(FAMILIES)('outlives "too big" from a router on the way to its target, on %s', async (family) => {
    const { target: router, proxy } = stage.net;
    const lab = testLab();
    const { a, b } = await link(router, await lab.host('far'), 3);
    lab.defer(() => router.sh(`ip link del ${a.device}`));
    await router.sysctl({ 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 });
    await a.setMtu(1280);
    await proxy.sh(`ip route replace ${b[family]} via ${TARGET[family]}`);
    await b.host.sh(`ip route add ${PROXY_EGRESS[family]} via ${a[family]}`);
    const tunnel = await (await stage.connect()).udp(await udpTarget(b.host, b[family]));
    await tunnel.sendDatagram(Buffer.alloc(1270));
    await waitFor('the path MTU', async () =>
      (await proxy.sh(`ip route get ${b[family]}`)).includes('mtu 1280'),
    );
    await echoDespiteLoss(tunnel, 'small');
  });

  it.each(FAMILIES)(
    "drops what is too large for the target's link, without fragments, on %s",
    async (family) => {
      const target = await udpTarget(stage.net.target, TARGET[family]);
      const tunnel = await (await stage.connect()).udp(target);
      const drops = await stage.watch('masque_dropped_packets_total', { direction: 'to_target' });
      await tunnel.sendCapsule(0, '\0', Buffer.alloc(1600));
      expect(await tunnel.echo('small', 'capsule')).toBe('small');
      expect(await target.total()).toBe(1);
      expect(await drops.grown()).toBe(1);
    },
  );

  it("carries datagrams, TCP and a QUIC download while the client's link loses 5%", async () => {
    const lab = testLab();
    const origin = await http3Origin(stage.net.target, TARGET.ipv4, 1 << 20);
    lab.defer(await stage.net.access.lose(5));
    const tunnel = await stage.udp();
    const tcp = await tunnel.connection.tunnel(tcpRequest(await tcpTarget(stage.net.target, TARGET.ipv4)));
    const sent = Buffer.from(Array.from({ length: 300_000 }, (_, n) => n % 251));
    await tcp.send(sent);
    expect((await tcp.read(sent.length)).equals(sent)).toBe(true);
    for (let n = 0; n < 20; n++) await echoDespiteLoss(tunnel, `packet ${n}`);
    expect(await masqueGoDownload(stage.net.client, stage.proxy, origin)).toEqual(origin.expected);
  });

  it.each(['silently', "at the proxy's own interface"])(
    "goes on when the client's MTU shrinks %s",
    async (how) => {
      const connection = await stage.connect({ packetSize: 1252, noMtuDiscovery: true });
      const { tunnel, back } = await openReturnPath(connection, stage.echo);
      const web = await tcpTarget(stage.net.target, TARGET.ipv4, { serve: () => {} });
      const tcp = await connection.tunnel(tcpRequest(web));
      const deliver = (size: number) =>
        waitFor(`a reply of ${size} bytes`, async () => {
          await stage.echo.send(back, [{ data: Buffer.alloc(size) }]);
          while ((await tunnel.datagram(200)).payload.length !== size);
          return true;
        });
      await deliver(1380);

      const { access } = stage.net;
      if (how === 'silently') testLab().defer(await access.drop('meta l4proto udp meta length gt 1300'));
      else await access.a.setMtu(1300).then(() => testLab().defer(() => access.a.setMtu(1500)));
      web.connections[0]!.end(Buffer.alloc(200_000, 1));
      expect((await tcp.read(200_000)).every((byte) => byte === 1)).toBe(true);
      await deliver(1200);

      const drops = await stage.watch('masque_dropped_packets_total', { direction: 'to_client' });
      await stage.echo.send(back, [{ data: Buffer.alloc(1380) }]);
      await drops.grown();
    },
  );
});
