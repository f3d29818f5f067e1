import { describe, expect, it } from 'vitest';
import { testLab, waitFor } from '../../lab/vitest.js';
import type { Connection } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage } from '../stage.js';

const CONNECTIONS = 1000;
const TUNNELS_EACH = 10;
const AT_ONCE = 10;

describe.runIf(canRun('10,000 tunnels', 'root', 'go', 'python3'))('the default limits', () => {
  it(
    'admit 1,000 connections and 10,000 tunnels from one address with one token',
    { timeout: 300_000 },
    async () => {
      const { proxy, connect, echo } = await networkStage(testLab());
      const connections: Connection[] = [];
      const fill = async () => {
        for (let n = 0; n < CONNECTIONS / AT_ONCE; n++) {
          const connection = await connect({ idleMs: 300_000, keepAliveMs: 0, noMtuDiscovery: true });
          connections.push(connection);
          const tunnels = await Promise.all(Array.from({ length: TUNNELS_EACH }, () => connection.udp(echo)));
          const texts = tunnels.map(({ id }) => `${n}/${id}`);
          expect(await Promise.all(tunnels.map((tunnel, i) => tunnel.echo(texts[i]!)))).toEqual(texts);
        }
      };
      await Promise.all(Array.from({ length: AT_ONCE }, fill));

      const metrics = await proxy.admin.metrics();
      expect(metrics.sum('masque_tunnels_active')).toBe(CONNECTIONS * TUNNELS_EACH);
      expect(metrics.sum('masque_connections_active')).toBe(CONNECTIONS);
      expect(metrics.sum('masque_limit_exceeded_total')).toBe(0);

      for (const connection of connections) await connection.close();
      await waitFor('every tunnel to go', async () => (await proxy.metric('masque_tunnels_active')) === 0);
    },
  );
});
