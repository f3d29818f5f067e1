/** What it costs to see into the proxy: the readings of paths, the metrics, and the listing of connections. */
import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_PAGE_SIZE } from '../../../dataplane/contract/admin-listing.js';
import { topology } from '../../lab/index.js';
import type { Scenario } from '../bench.js';
import { EARLIER, OURS } from '../contenders.js';
import type { Figure } from '../figures.js';
import { type FlowResult, LoadGenerator } from '../load-generator.js';
import { cpuDuring } from '../process-usage.js';
import { costOfLoad, loaded, openMixed } from './many-users.js';

/** Prometheus's usual interval. */
const SCRAPE_SECONDS = 15;
/** For the call to be under way before the listing starts. */
const LEAD_MS = 100;
const CONNECTIONS = 10_000;
/** A packet every millisecond, so that the longest delay is the longest stall. */
const PROBE = { direction: 'to_client', size: 160, rate: 1000, burst: 1, timed: true } as const;

/**
 * With `--against`, both builds carry `mixed` at the same time on the same core. A change in the machine's pace then
 * falls on both alike, which turns of their own do not achieve to within 3%.
 */
export const observed: Scenario = {
  name: 'observed',
  title: 'The mixed load, while it is scraped and listed',
  // Each round holds one sample of every path.
  seconds: 5,
  async run(bench) {
    const net = await topology(bench.lab);
    const entrants = await Promise.all(
      bench.chosen(OURS, EARLIER).map(async (name) => {
        const [contender, generator] = await Promise.all([
          bench.start(name, net.proxy),
          LoadGenerator.start(net),
        ]);
        const [entrant] = await loaded(generator, [contender], openMixed);
        return { ...entrant!, generator, admin: contender.proxy!.admin };
      }),
    );
    const { microseconds, askingMs } = await bench.rounds(
      entrants,
      async ({ generator, admin, ...entrant }) => {
        const { microseconds, rate } = await costOfLoad(generator, entrant, bench.seconds);
        // An earlier build may answer the listing with 404.
        const ask = () => Promise.all([admin.metrics(), admin.request('/api/v1/connections')]);
        const [asking] = await cpuDuring(entrant.pid, ask);
        return {
          microseconds: microseconds + (1e6 * asking) / (rate * SCRAPE_SECONDS),
          askingMs: 1000 * asking,
        };
      },
      { together: true },
    );
    const figures: Figure[] = [
      {
        name: `µs a packet, with a scrape and a listing every ${SCRAPE_SECONDS} s`,
        samples: microseconds,
        subject: OURS,
      },
      { name: 'CPU for a scrape and a listing, ms', samples: askingMs, subject: OURS },
    ];
    const [ours, earlier] = [microseconds[OURS], microseconds[EARLIER]];
    if (ours && earlier) {
      figures.push({
        name: 'µs a packet ÷ that of the earlier build',
        samples: { [OURS]: ours.map((cost, round) => cost / earlier[round]!) },
        subject: OURS,
        goal: { bound: 'at most', value: 1.03 },
      });
    }
    return [figures];
  },
};

/** A lost packet lengthens the stall by its interval. */
function stallMs({ sent, delivered, delaysMs = [] }: FlowResult): number {
  return Math.max(0, ...delaysMs) + ((sent - delivered) * 1000) / PROBE.rate;
}

export const listing: Scenario = {
  name: 'listing',
  title: 'A call beside a listing of 10,000 connections',
  // A round's two calls outlast the proxy's reuse of a reading, so each listing makes the worker read every connection.
  seconds: 3,
  async run(bench) {
    const net = await topology(bench.lab);
    const { dial, proxy } = await bench.start(OURS, net.proxy);
    await (await LoadGenerator.start(net)).open(dial, { connections: CONNECTIONS - 1 });
    const probe = await LoadGenerator.start(net, { realTime: true });
    const flows = [{ ...PROBE, group: await probe.open(dial) }];
    const call = async (): Promise<number> =>
      stallMs((await probe.run(flows, { seconds: bench.seconds }))[0]!);
    const list = async (): Promise<number> => {
      const started = performance.now();
      const { length } = await proxy!.admin.items(`connections?limit=${MAX_PAGE_SIZE}`);
      if (length !== CONNECTIONS) throw new Error(`${length} connections were listed`);
      return performance.now() - started;
    };
    await call();

    const { alone, beside, listMs } = await bench.rounds([{ name: OURS }], async () => {
      const alone = await call();
      const [beside, listMs] = await Promise.all([call(), sleep(LEAD_MS).then(list)]);
      if (LEAD_MS + listMs > 1000 * bench.seconds)
        throw new Error('the listing outlasted the call; raise --seconds');
      return { alone, beside, listMs };
    });
    return [
      [
        {
          name: 'longest delay beside a listing, ms',
          samples: beside,
          subject: OURS,
          goal: { bound: 'at most', value: 10 },
        },
        { name: 'longest delay with no listing, ms', samples: alone, subject: OURS },
        { name: 'time for the listing, ms', samples: listMs, subject: OURS },
      ],
    ];
  },
};
