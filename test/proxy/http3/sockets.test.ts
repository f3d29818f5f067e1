import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { startProxy, testLab, UdpRelay, udpTarget, waitFor, type ProxyOptions } from '../../lab/vitest.js';
import { bytes, scriptedClient } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage, openReturnPath, shared, type NetworkStage } from '../stage.js';

const DIALLED = '127.0.0.2';
const isRetry = (packet: Buffer) => packet[0]! >> 4 === 0xf;

// The client sends from 127.0.0.1, which is also the source that the kernel would choose for the answer.
describe.runIf(canRun('wildcard sockets', 'root', 'go', 'python3')).each(['::', '0.0.0.0'])(
  'a socket bound to %s answers from the address that was dialled',
  (bind) => {
    const stage = shared(async (lab) => {
      const host = await lab.host('multihomed');
      const proxy = await startProxy(host, { bind, address: DIALLED, spec: { limits: { handshakes: 8 } } });
      const client = await scriptedClient(host);
      const relay = () => UdpRelay.start(host, proxy, '127.0.0.1');
      const connect = (through: UdpRelay) => client.connect({ ...proxy, ...through.endpoint });
      return { relay, connect, echo: await udpTarget(host, '127.0.0.1') };
    });
    const sources = (relay: UdpRelay) => [...new Set(relay.fromServer.items.map(({ source }) => source))];

    it('for a connection', async () => {
      const relay = await stage.relay();
      expect(await (await (await stage.connect(relay)).udp(stage.echo)).echo('hello')).toBe('hello');
      expect(sources(relay)).toEqual([DIALLED]);
    });

    it('for Version Negotiation', async () => {
      const relay = await stage.relay();
      relay.inject(bytes(Buffer.from('c01a2a3a4a08', 'hex'), randomBytes(8), Buffer.alloc(1200)));
      const { packet, source } = await relay.fromServer.take('Version Negotiation');
      expect({ source, version: packet.readUInt32BE(1) }).toEqual({ source: DIALLED, version: 0 });
    });

    it('for a stateless reset', async () => {
      const relay = await stage.relay();
      const connection = await stage.connect(relay);
      const tunnel = await connection.udp(stage.echo);
      await tunnel.echo('x'.repeat(200));
      // The proxy closes and forgets the connection, and the client hears nothing of it.
      relay.passToClient = () => false;
      await connection.sendSettings();
      const stale = relay.fromClient.items.findLast((packet) => packet.length > 200 && packet[0]! < 0x80)!;
      const probe = await stage.relay();
      await waitFor(
        'the proxy to forget the connection',
        () => (probe.inject(stale), probe.fromServer.items.length),
      );
      relay.fromServer.items.length = 0;
      relay.passToClient = () => true;
      await waitFor('the client to see a reset', async () => {
        await tunnel.sendDatagram('x'.repeat(200)).catch(() => {});
        return connection.closeEvent;
      });
      expect(connection.closeEvent!.reason).toMatch(/stateless reset/);
      expect(sources(relay)).toEqual([DIALLED]);
    });

    it('for Retry', async () => {
      for (let n = 0; n < 3; n++) {
        const stuck = await stage.relay();
        stuck.passToClient = () => false;
        stage.connect(stuck).catch(() => {});
        await stuck.fromServer.take('an answer');
      }
      const relay = await stage.relay();
      expect(await (await (await stage.connect(relay)).udp(stage.echo)).echo('hello')).toBe('hello');
      expect(isRetry(relay.fromServer.items[0]!.packet)).toBe(true);
      expect(sources(relay)).toEqual([DIALLED]);
    });
  },
);

describe.runIf(canRun('GSO', 'root', 'go', 'python3', 'cc'))('GSO', () => {
  const BURST = Array.from({ length: 20 }, (_, n) => Buffer.alloc(1000, n));

  /** Passes a burst each way, and tells on which links the proxy sent a batch. */
  async function batchedLinks({ net, proxy, connect, echo }: NetworkStage): Promise<string[]> {
    const rule = (device: string) => `oifname "${device}" meta l4proto udp meta length gt 1500 counter;`;
    await net.proxy.run('nft', [
      `table inet gso { chain out { type filter hook output priority 0; ${rule('to-client')} ${rule('to-target')} }; }`,
    ]);
    const { tunnel } = await openReturnPath(await connect(), echo);
    await waitFor('a whole burst to pass both ways', async () => {
      await echo.drain();
      tunnel.connection.datagrams.items.length = 0;
      // Stopped, the proxy finds the burst waiting and has something to batch.
      await proxy.process.whilePaused(() =>
        tunnel.connection.sendDatagrams(BURST.map((payload) => tunnel.datagramOf(payload))),
      );
      for (const payload of BURST) expect((await tunnel.datagram(2000)).payload).toEqual(payload);
      const [{ from }] = await echo.take();
      await echo.send(from, [{ data: bytes(...BURST), segment: 1000 }]);
      for (const payload of BURST) expect((await tunnel.datagram(2000)).payload).toEqual(payload);
      return true;
    });
    const table = await net.proxy.run('nft', ['list table inet gso']);
    return [...table.matchAll(/"(to-\w+)".* packets [1-9]/g)].map(([, device]) => device!);
  }
  const start = (options?: ProxyOptions) => networkStage(testLab(), options);

  it('is used on both sides', async () => {
    expect(await batchedLinks(await start())).toEqual(['to-client', 'to-target']);
  });

  it('is turned off by spec.offload', async () => {
    expect(await batchedLinks(await start({ spec: { offload: false } }))).toEqual([]);
  });

  it('is given up when the driver refuses it', async () => {
    const lab = testLab();
    const library = join(lab.directory(), 'broken-gso.so');
    await lab.loopback.run('cc', [
      '-shared',
      '-fPIC',
      '-o',
      library,
      fileURLToPath(new URL('broken-gso.c', import.meta.url)),
    ]);
    const stage = await start({ env: { LD_PRELOAD: library } });
    expect(await batchedLinks(stage)).toEqual([]);
    expect(stage.proxy.process.stderr).toContain('refused a GSO batch');
  });
});
