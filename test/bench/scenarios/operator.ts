import type { Scenario } from '../bench.js';
import type { Figure, Goal } from '../figures.js';

const SIZES = {
  '50 nodes, 5 proxies': { nodes: 50, proxies: 5 },
  '500 nodes, 50 proxies': { nodes: 500, proxies: 50 },
};

/** Run once at each size, whatever --rounds says: each run starts its own etcd and API server. */
export const operator: Scenario = {
  name: 'operator',
  title: 'The operator in a large cluster',
  seconds: 0,
  async run() {
    const { measureOperatorScale } = await import('../operator-scale.js');
    type Result = Awaited<ReturnType<typeof measureOperatorScale>>;
    const results: [string, Result][] = [];
    for (const [name, size] of Object.entries(SIZES)) results.push([name, await measureOperatorScale(size)]);
    const [small, large] = Object.keys(SIZES) as [string, string];
    const figure = (name: string, read: (result: Result) => number, goal?: Goal): Figure => ({
      name,
      samples: Object.fromEntries(results.map(([size, result]) => [size, [read(result)]])),
      subject: large,
      goal,
    });
    return [
      [
        figure('objects', (r) => r.objects),
        figure('writes an object', (r) => r.writes / r.objects, {
          bound: 'at most',
          value: 1.5,
          versus: [small],
        }),
        figure('seconds to settle', (r) => r.settleSeconds),
        figure('writes after settling', (r) => r.writesAfterSettling, { bound: 'at most', value: 0 }),
        figure('peak MiB', (r) => r.peakRssBytes / 2 ** 20, { bound: 'at most', value: 250 }),
      ],
    ];
  },
};
