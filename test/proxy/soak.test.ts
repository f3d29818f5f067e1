import { expect, it } from 'vitest';
import { testLab } from '../lab/vitest.js';
import { Soak } from '../soak/soak.js';
import { canRun } from '../tools/guard.js';

// Memory is left to `npm run soak`: so short a run ends while the heaps are still finding their size.
it.runIf(canRun('the short soak', 'root'))(
  'holds nothing more after 2,000 tunnels of every kind, many of them abandoned',
  async () => {
    const soak = await Soak.start(testLab());
    await soak.churn(2000);
    expect(await soak.settle()).toEqual(soak.before);

    const metrics = await soak.proxy.admin.metrics();
    const opened = metrics.series('masque_tunnels_total').filter(({ value }) => value > 0);
    expect(opened).toHaveLength(5 * 3); // Each kind on each version.
    expect(metrics.sum('masque_tunnels_total')).toBeGreaterThan(2000);
    expect(metrics.sum('masque_worker_restarts_total')).toBe(0);
  },
  240_000,
);
