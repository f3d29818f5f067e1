/** In a file of its own, so that its two minutes pass beside the other files. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { until, type Bed } from './bed/bed.js';
import { hasApiServer, useBed } from './bed/vitest.js';

const OUTAGE_MS = 120_000;

describe.runIf(hasApiServer)('the API server', () => {
  let bed: Bed;
  useBed((started) => (bed = started));

  test(
    'is away for two minutes, and the operator carries on where it was',
    { timeout: 480_000 },
    async () => {
      const operator = bed.startOperator();
      const site = await bed.site('outage', 2);
      await bed.pool('clients', { cidrs: ['10.1.0.0/16'], blockSize: { ipv4: 29 } });
      await site.serve({ addressPools: ['clients'] });
      const pods = site.pods;
      const held = pods.map(({ blocks }) => blocks[0]!.id);

      await bed.plane.stopApiServer();
      const outage = sleep(OUTAGE_MS);
      expect(pods[0]!.leaseUpTo(8)).toBe(true);
      await until('the leader to stand down', () => !operator.leading);
      await outage;
      expect([(await operator.get('/healthz')).ok, (await operator.get('/readyz')).ok]).toEqual([true, true]);
      expect(await operator.metric('watch_age_seconds', /nodes/)).toBeGreaterThan(OUTAGE_MS / 1000 - 1);
      // Nine watches and the Lease, which would be many thousands without backoff.
      expect(await operator.metric('api_requests_total', /code="0"/)).toBeLessThan(1000);

      await bed.plane.startApiServer();
      await until('the block that fell due meanwhile', () => pods[0]!.leaseUpTo(9));
      await site.serve({ addressPools: ['clients'], accessLog: 'None' });
      expect(site.pods).toEqual(pods);
      expect(pods.map(({ blocks }) => blocks[0]!.id)).toEqual(held);
      expect(pods.flatMap(({ revoked }) => revoked)).toEqual([]);
    },
  );
});
