/** Packets that a target sends with GSO cross the proxy as one run. Each must still count and arrive as itself. */
import { describe, expect, it } from 'vitest';
import { testLab, waitFor, type ProxyOptions } from '../../lab/vitest.js';
import { bytes } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, openReturnPath } from '../stage.js';

const packets = (count: number, size: number) =>
  Array.from({ length: count }, (_, n) => Buffer.alloc(size, n));
const together = (run: Buffer[]) => ({ data: bytes(...run), segment: run[0]!.length });

async function start(via: 'datagram' | 'capsule', options?: ProxyOptions) {
  const stage = await loopbackStage(testLab(), options);
  const connection = await (via === 'datagram' ? stage.connect() : stage.connectHttp2());
  const { tunnel, back } = await openReturnPath(connection, stage.echo, undefined, via);
  return {
    ...stage,
    next: async () => (await (via === 'datagram' ? tunnel.datagram() : tunnel.datagramCapsule())).payload,
    /** Stopped, the proxy finds all the runs waiting. */
    send: (...runs: Buffer[][]) =>
      stage.proxy.process.whilePaused(() => stage.echo.send(back, runs.map(together))),
  };
}

describe.runIf(canRun('runs of packets', 'go', 'python3'))('runs of packets from a target', () => {
  it.each(['datagram', 'capsule'] as const)(
    'keep their sizes, order and counts, each in a %s',
    async (via) => {
      const { proxy, send, next, watch } = await start(via);
      const labels = { direction: 'to_client', kind: 'udp' };
      const counters = [
        await watch('masque_packets_total', labels),
        await watch('masque_bytes_total', labels),
      ];
      const [before] = await proxy.admin.items('tunnels');
      const runs = [
        packets(10, 500),
        [...packets(10, 500), Buffer.alloc(499, 0xff)],
        packets(3, 500),
        [Buffer.alloc(0)],
        packets(40, 1100),
        packets(20, 1),
      ];
      await send(...runs);
      const all = runs.flat();
      for (const payload of all) expect(await next()).toEqual(payload);

      const totals = [all.length, bytes(...all).length];
      expect(await Promise.all(counters.map((counter) => counter.growth()))).toEqual(totals);
      const [after] = await proxy.admin.items('tunnels');
      expect(['packetsToClient', 'bytesToClient'].map((name) => after[name] - before[name])).toEqual(totals);
    },
  );

  it('are dropped and counted one by one if too large, all but a last that fits', async () => {
    const { send, next, watch } = await start('datagram');
    const drops = await watch('masque_dropped_packets_total', {
      direction: 'to_client',
      reason: 'too_large',
    });
    await send([...packets(7, 2000), bytes('the rest')]);
    expect(String(await next())).toBe('the rest');
    expect(await drops.growth()).toBe(7);
  });

  it("are cut where the identity's bandwidth ends", async () => {
    // The bucket holds 65,536 bytes, and gains a packet a second.
    const limits = { perIdentity: [{ identities: ['alice'], bitsPerSecond: 8000 }] };
    const { send, next, watch } = await start('datagram', { spec: { limits } });
    const drops = await watch('masque_dropped_packets_total', {
      direction: 'to_client',
      reason: 'bandwidth',
    });
    const all = packets(80, 1000);
    await send(all.slice(0, 40), all.slice(40));
    for (const payload of all.slice(0, 65)) expect(await next()).toEqual(payload);
    await waitFor('the drops', async () => (await drops.growth()) > 0);
    expect(await drops.growth()).toBe(15);
  });
});
