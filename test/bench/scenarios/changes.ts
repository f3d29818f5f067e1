import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseAllDocuments } from 'yaml';
import {
  Lab,
  type ProxyOptions,
  type RunningProxy,
  TARGET,
  type Topology,
  topology,
  waitFor,
} from '../../lab/index.js';
import { scriptedClient } from '../../peers/index.js';
import { ipRequest } from '../../peers/wire.js';
import type { Bench, Scenario } from '../bench.js';
import { type Contender, EARLIER, OURS } from '../contenders.js';
import type { Figure } from '../figures.js';
import { type FlowResult, LoadGenerator } from '../load-generator.js';
import { cpuDuring } from '../process-usage.js';

const CALL = { direction: 'to_client', size: 160, rate: 200, burst: 1, timed: true } as const;
const TUNNELS_PER_CONNECTION = 250;
const IDENTITIES = 1000;
/** The proxy looks at the node's addresses at least this often. */
const NOTICE_MS = 2500;
const QUIET = { ms: 500, cpuSeconds: 0.05 };
const PATIENCE_MS = 180_000;

interface Stage extends Contender {
  proxy: RunningProxy;
  net: Topology;
}

interface Change {
  name: string;
  unit: string;
  sizes: number[];
  options(size: number): ProxyOptions;
  /** Gives the change, which resolves once it has had its full effect. */
  prepare(stage: Stage, size: number): Promise<() => Promise<unknown>>;
}

const tokensOf = (count: number) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [`user-${i}`, `token-${i}`.padEnd(24, '-')]));

/** The manifests with these tokens beside the bystander's, as one JSON list like the operator's. */
function withTokens(proxy: RunningProxy, tokens: Record<string, string>): string {
  const items = parseAllDocuments(readFileSync(proxy.manifestFile, 'utf8')).map((document) =>
    document.toJS(),
  );
  const entries = Object.entries({ alice: proxy.token, ...tokens });
  items.find(({ metadata }) => metadata.name === 'tokens').data = Object.fromEntries(
    entries.map(([identity, token]) => [identity, btoa(token)]),
  );
  return JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
}

/** Reads only the log, so that waiting costs the proxy nothing. */
function untilLogged({ process }: RunningProxy, text: string, times = 1): Promise<unknown> {
  let [at, seen] = [process.stdout.length, 0];
  const enough = () => {
    for (let found; (found = process.stdout.indexOf(text, at)) >= 0; at = found + 1) seen++;
    return seen >= times;
  };
  return waitFor(`${times} of "${text}"`, enough, PATIENCE_MS);
}

const sixtyFour = <T>(entry: (n: number) => T) => Array.from({ length: 64 }, (_, n) => entry(n));

/** Every list is as long as the schema allows, but for hosts, which no packet of an IP tunnel has. */
const fullRule = (rule: number) => ({
  action: rule % 2 ? ('Allow' as const) : ('Deny' as const),
  identities: sixtyFour((n) => `user-${(rule * 37 + n * 13) % IDENTITIES}`),
  cidrs: sixtyFour((n) => `11.${rule}.${4 * n}.0/24`),
  ports: sixtyFour((n) => 1000 + rule + 200 * n),
  protocols: ['UDP', 'TCP'],
});

async function untilQuiet(pid: number): Promise<void> {
  const quiet = async () => (await cpuDuring(pid, () => sleep(QUIET.ms)))[0] < QUIET.cpuSeconds;
  await waitFor('the proxy to come to rest', quiet, PATIENCE_MS);
}

const CHANGES: Change[] = [
  {
    name: 'revoking a token',
    unit: 'tunnels',
    sizes: [4000, 8000, 16_000],
    options: () => ({ tokens: { bob: 'bob' } }),
    async prepare({ proxy, dial, net }, size) {
      // Apart from the bystander's generator, whose timing it would disturb.
      const crowd = await LoadGenerator.start(net);
      const shape = { connections: size / TUNNELS_PER_CONNECTION, tunnels: TUNNELS_PER_CONNECTION };
      await crowd.open({ ...dial, token: 'bob' }, shape);
      const manifests = withTokens(proxy, {});
      return () => (proxy.rewrite(manifests), untilLogged(proxy, 'the credential was revoked', size));
    },
  },
  {
    name: 'reloading',
    unit: 'tokens',
    sizes: [10_000, 20_000, 40_000],
    options: () => ({}),
    async prepare({ proxy }, size) {
      const manifests = withTokens(proxy, tokensOf(size));
      return () => (proxy.rewrite(manifests), untilLogged(proxy, 'configuration applied'));
    },
  },
  {
    name: 'a new node address',
    unit: 'full rules',
    sizes: [32, 64, 128],
    options: (size) => ({
      tokens: tokensOf(IDENTITIES),
      pools: { clients: { cidrs: ['10.77.0.0/16'] } },
      spec: {
        targets: [
          ...Array.from({ length: size - 1 }, (_, i) => fullRule(i)),
          { action: 'Allow', cidrs: [TARGET.ipv4] },
        ],
      },
    }),
    async prepare({ proxy, net }) {
      const client = await scriptedClient(net.client);
      const tokens = Object.values(tokensOf(IDENTITIES));
      while (tokens.length > 0) {
        const connection = await client.connect(proxy);
        for (const token of tokens.splice(0, 50)) {
          await connection.tunnel({ ...ipRequest(), 'proxy-authorization': `Bearer ${token}` });
        }
      }
      return async () => {
        await net.proxy.sh('ip address add 12.0.0.1/32 dev lo');
        await sleep(NOTICE_MS);
      };
    },
  },
];

/** A lost packet lengthens the silence by its interval, as if all that were lost had come in a row. */
function silenceMs(results: FlowResult[]): number {
  const lost = results.reduce((sum, { sent, delivered }) => sum + sent - delivered, 0);
  return Math.max(0, ...results.flatMap(({ delaysMs = [] }) => delaysMs)) + (lost * 1000) / CALL.rate;
}

async function measure(bench: Bench, name: typeof OURS | typeof EARLIER, change: Change, size: number) {
  const lab = new Lab();
  try {
    const net = await topology(lab);
    const contender = await bench.start(name, net.proxy, change.options(size));
    const { pid, dial, proxy } = contender;
    const generator = await LoadGenerator.start(net);
    const flows = [{ ...CALL, group: await generator.open(dial) }];
    const call = () => generator.run(flows, { seconds: bench.seconds });
    const make = await change.prepare({ ...contender, proxy: proxy!, net }, size);
    await untilQuiet(pid);
    const [callCpu] = await cpuDuring(pid, call);

    const results: FlowResult[] = [];
    let done = false;
    const keepCalling = async () => {
      while (!done) results.push(...(await call()));
    };
    const changing = async () => {
      await make();
      await untilQuiet(pid);
    };
    const [cpu] = await cpuDuring(pid, () =>
      Promise.all([keepCalling(), changing().finally(() => (done = true))]),
    );
    return { silence: silenceMs(results), cpuMs: 1000 * (cpu - callCpu * results.length) };
  } finally {
    await lab.close();
  }
}

/** Each measurement has a proxy of its own. The call's own CPU time is measured first, and subtracted. */
export const changes: Scenario = {
  name: 'changes',
  title: 'A call beside a large change',
  seconds: 2,
  async run(bench) {
    const entrants = bench.chosen(OURS, EARLIER).map((name) => ({ name }));
    const figures: Figure[] = [];
    for (const change of CHANGES) {
      const costs: Figure['samples'][] = [];
      for (const size of change.sizes) {
        const name = `${change.name}, ${size.toLocaleString('en')} ${change.unit}`;
        if (!bench.wants(name)) continue;
        const { silence, cpuMs } = await bench.rounds(entrants, (entrant) =>
          measure(bench, entrant.name, change, size),
        );
        const goal = { bound: 'at most', value: 100 } as const;
        figures.push({ name: `${name}: longest silence, ms`, samples: silence, subject: OURS, goal });
        figures.push({ name: `${name}: CPU, ms`, samples: cpuMs, subject: OURS });
        costs.push(cpuMs);
      }
      if (costs.length < change.sizes.length) continue;
      const growth = Object.entries(costs.at(-1)!).map(([column, largest]) => [
        column,
        largest.map((cost, round) => cost / costs[0]![column]![round]!),
      ]);
      figures.push({
        name: `${change.name}: CPU at four times the size ÷ CPU`,
        samples: Object.fromEntries(growth),
        subject: OURS,
        goal: { bound: 'at most', value: 6 },
        note: 'linear is 4, quadratic 16',
      });
    }
    return [figures];
  },
};
