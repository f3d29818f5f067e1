/** The benchmark divides by the generator's counts, so they are checked against the proxy's own. */
import { describe, expect, it } from 'vitest';
import { startContender, OURS } from '../bench/contenders.js';
import { LoadGenerator, type Flow, type FlowResult } from '../bench/load-generator.js';
import { openCalls } from '../bench/scenarios/many-users.js';
import { testLab, topology, waitFor } from '../lab/vitest.js';
import { canRun } from '../tools/guard.js';

async function arrange() {
  const net = await topology(testLab());
  const { proxy, dial } = await startContender(OURS, net.proxy);
  return { proxy: proxy!, dial, generator: await LoadGenerator.start(net) };
}

/** Runs the flows for a second, and again if a stalled machine let no more than `least` packets through. */
function runUntilDelivered(generator: LoadGenerator, flows: Flow[], least = 0): Promise<FlowResult[]> {
  return waitFor('packets to arrive', async () => {
    const results = await generator.run(flows, { seconds: 1 });
    return results.every(({ delivered }) => delivered > least) && results;
  });
}

describe.runIf(canRun("The benchmark's loads", 'root', 'go', 'taskset'))("the benchmark's loads", () => {
  it('gives each call a connection, and at most 50 packets a second each way', async () => {
    const { proxy, dial, generator } = await arrange();
    const { flows } = await openCalls(generator, dial, 3);
    const [toClient, toTarget] = await runUntilDelivered(generator, flows);
    expect(await proxy.metric('masque_connections_active')).toBe(3);
    for (const [direction, { sent, delivered }] of Object.entries({
      to_client: toClient!,
      to_target: toTarget!,
    })) {
      expect(sent).toBeLessThanOrEqual(150);
      await proxy.waitForMetric('masque_bytes_total', { direction }, 160 * delivered);
    }
  });

  it('answers each burst of a download once', async () => {
    const { proxy, dial, generator } = await arrange();
    const group = await generator.open(dial);
    const download = {
      group,
      direction: 'to_client',
      rate: 160,
      size: 1100,
      burst: 16,
      answerSize: 60,
    } as const;
    const [result] = await runUntilDelivered(generator, [download], 16);
    // A run ends after a silence, so on a busy machine the last bursts may have no answer yet.
    const bursts = Math.ceil(result!.sent / 17);
    expect(result!.sent).toBeGreaterThan(16 * bursts);
    expect(bursts).toBeLessThanOrEqual(10);
    await proxy.waitForMetric(
      'masque_bytes_total',
      { direction: 'to_target' },
      60 * (result!.sent - 16 * bursts),
    );
  });

  it.each([false, true])(
    'counts and closes every short tunnel, with new connections %s',
    async (newConnections) => {
      const { proxy, dial, generator } = await arrange();
      const group = await generator.open(dial, { connections: 2, tunnels: 0 });
      const [result] = await generator.run([], {
        seconds: 1,
        shortTunnels: { group, rate: 20, newConnections },
      });
      const { delivered } = result!;
      expect(delivered).toBeGreaterThan(0);
      expect(delivered).toBeLessThanOrEqual(20);
      expect(await proxy.waitForMetric('masque_tunnels_total', {}, delivered)).toBe(delivered);
      await waitFor('the tunnels to close', async () => (await proxy.metric('masque_tunnels_active')) === 0);
      await waitFor(
        'two connections to remain',
        async () => (await proxy.metric('masque_connections_active')) === 2,
      );
    },
  );

  it('refuses an answer that is larger than the packet that asks for it', async () => {
    const { dial, generator } = await arrange();
    const group = await generator.open(dial);
    const flow = { group, direction: 'to_client', rate: 1, size: 50, burst: 1, answerSize: 60 } as const;
    await expect(generator.run([flow], { seconds: 1 })).rejects.toThrow(/only a client answers/);
  });
});
