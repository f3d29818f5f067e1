/** A ClientHello with an X25519MLKEM768 share takes two packets, and both must reach one worker. */
import { describe, expect, it } from 'vitest';
import { testLab, UdpRelay } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { masqueUdp, proxyFlags } from '../client/masque-client.js';
import { loopbackStage } from '../stage.js';

const X25519 = 0x001d;
const X25519MLKEM768 = 0x11ec;
const isInitial = (packet: Buffer) => packet[0]! >> 4 === 0xc;
const isRetry = (packet: Buffer) => packet[0]! >> 4 === 0xf;

describe.runIf(canRun('post-quantum key exchange', 'go', 'python3'))('with two workers', () => {
  // A quarter of two handshakes for each worker is none, so every client gets a Retry.
  it.each([
    ['without Retry', 2048, false],
    ['under Retry', 4, true],
  ])('a Go client that offers only X25519MLKEM768 connects to either, %s', async (_, handshakes, retried) => {
    const stage = await loopbackStage(testLab(), { spec: { workers: 2, limits: { handshakes } } });
    const workers = new Set<number>();
    for (let n = 0; n < 4 || workers.size < 2; n++) {
      expect(n, 'connections before both workers had one').toBeLessThan(40);
      const relay = await UdpRelay.start(stage.hosts.client, stage.proxy, '127.0.0.1');
      const connection = await stage.client.connect(
        { ...stage.proxy, ...relay.endpoint },
        { keyExchanges: [X25519MLKEM768] },
      );
      expect(await (await connection.udp(stage.echo)).echo('hello')).toBe('hello');
      expect(relay.fromClient.items.slice(0, 2).every(isInitial)).toBe(true);
      expect(isRetry(relay.fromServer.items[0]!.packet)).toBe(retried);
      for (const { worker } of await stage.proxy.admin.items('tunnels')) workers.add(worker);
    }
  });

  it('a client that offers only X25519 still connects, and one with no group in common does not', async () => {
    const stage = await loopbackStage(testLab(), { spec: { workers: 2 } });
    expect(
      await (await (await stage.connect({ keyExchanges: [X25519] })).udp(stage.echo)).echo('hello'),
    ).toBe('hello');
    await expect(stage.connect({ keyExchanges: [0x0019] })).rejects.toThrow(/CRYPTO_ERROR/);
  });

  it("our client's first flight is two packets, of which the first is as large as a tunnel needs", async () => {
    const stage = await loopbackStage(testLab(), { spec: { workers: 2 } });
    const relay = await UdpRelay.start(stage.hosts.client, stage.proxy, '127.0.0.1');
    await masqueUdp(stage.hosts.client, stage.echo, [
      ...proxyFlags({ ...stage.proxy, ...relay.endpoint }),
      '--http',
      '3',
    ]);
    const [first, second] = relay.fromClient.items;
    expect([first!.length, isInitial(first!), isInitial(second!)]).toEqual([1350, true, true]);
  });
});
