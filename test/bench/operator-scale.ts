/**
 * The operator in a large cluster: a real API server, with stand-ins for the kubelets. Each proxy runs on
 * its own share of the nodes, so every node has a pod with an IPv4 and an IPv6 block, which the operator
 * must also poll. `npx tsx test/bench/operator-scale.ts [NODES PROXIES]` runs one size.
 */
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { NODE } from '../../operator/kube/kinds.js';
import { Bed, type Site } from '../apiserver/bed/bed.js';

const SETTLE_DEADLINE_MS = 900_000;
/** Longer than any delay after which the operator writes what it has put off. */
const QUIET_MS = 7000;
const WATCH_AFTERWARDS_MS = 10_000;

export interface OperatorScale {
  /** Nodes and MasqueProxies. */
  objects: number;
  writes: number;
  /** From starting the operator, with all of them in place, to its last write. */
  settleSeconds: number;
  /** While every proxy, pool and block is reconciled again. */
  writesAfterSettling: number;
  peakRssBytes: number;
}

export async function measureOperatorScale({
  nodes,
  proxies,
}: {
  nodes: number;
  proxies: number;
}): Promise<OperatorScale> {
  const bed = await Bed.start();
  try {
    await bed.pool('clients', { cidrs: ['10.0.0.0/12', 'fd00::/48'] });
    const sites: Site[] = [];
    for (let i = 0; i < proxies; i++) sites.push(await bed.site(`team-${i}`, Math.ceil(nodes / proxies)));
    for (const site of sites) await site.proxy({ addressPools: ['clients'] });

    const startedAt = Date.now();
    const operator = bed.startOperator();
    let [writes, lastWriteAt] = [0, startedAt];
    while (Date.now() - lastWriteAt < QUIET_MS || (await operator.metric('proxy_ready')) < proxies) {
      if (Date.now() - startedAt > SETTLE_DEADLINE_MS) throw new Error('The operator did not settle.');
      await sleep(500);
      const now = await operator.writes();
      if (now > writes) [writes, lastWriteAt] = [now, Date.now()];
    }

    const reconciles = await operator.metric('reconciles_total');
    await bed.client.merge(NODE, { name: 'team-0-1' }, { metadata: { labels: { touched: 'true' } } });
    await sleep(WATCH_AFTERWARDS_MS);
    if ((await operator.metric('reconciles_total')) < reconciles + proxies)
      throw new Error('Not every proxy was reconciled again.');
    const peakKiB = /^VmHWM:\s*(\d+)/m.exec(readFileSync(`/proc/${operator.child.pid}/status`, 'latin1'))![1];
    return {
      objects: nodes + proxies,
      writes,
      settleSeconds: (lastWriteAt - startedAt) / 1000,
      writesAfterSettling: (await operator.writes()) - writes,
      peakRssBytes: 1024 * Number(peakKiB),
    };
  } finally {
    await bed.stop();
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const [nodes = 500, proxies = 50] = process.argv.slice(2).map(Number);
  console.log(await measureOperatorScale({ nodes, proxies }));
}
