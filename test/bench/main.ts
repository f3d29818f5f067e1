/** `npm run bench`. Markdown goes to standard output and progress to standard error. See docs/performance.md. */
import { writeFileSync } from 'node:fs';
import os from 'node:os';
import { Argument, Command, InvalidArgumentError, Option } from 'commander';
import { Lab } from '../lab/index.js';
import { mustHave } from '../tools/guard.js';
import { IMAGE_NODE, nodeRelease } from '../tools/node.js';
import { Bench } from './bench.js';
import { OURS, PEERS } from './contenders.js';
import { judge, markdownTable } from './figures.js';
import { stolenSeconds } from './process-usage.js';
import { call } from './scenarios/call.js';
import { cpu } from './scenarios/cpu.js';
import { ip } from './scenarios/ip.js';
import { latency } from './scenarios/latency.js';
import { memory } from './scenarios/memory.js';
import { operator } from './scenarios/operator.js';
import { saturation } from './scenarios/saturation.js';
import { scaling } from './scenarios/scaling.js';
import { streams } from './scenarios/streams.js';

const SCENARIOS = [cpu, call, saturation, latency, ip, streams, memory, scaling, operator];
const CONTENDERS = [OURS, ...PEERS, 'wireguard-go', 'kernel'];

function positive(text: string): number {
  if (Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

const command = new Command('npm run bench --')
  .addArgument(new Argument('[scenarios...]', 'left out, all').choices(SCENARIOS.map(({ name }) => name)))
  .addOption(new Option('--contenders <names...>', 'left out, all').choices(CONTENDERS))
  .option(
    '--cases <pattern>',
    "only the cases whose names match, such as 'client'",
    (text) => new RegExp(text),
  )
  .option('--rounds <count>', 'measurements of each figure', positive, 5)
  .option('--seconds <seconds>', "of each measurement, instead of the scenario's own", positive)
  .option('--node <version>', "of the Node.js under our proxy and client, by default the image's", IMAGE_NODE)
  .option('--json <file>', 'also write every sample to this file')
  .option('--print-pids', "print each proxy's process ID as it starts, for perf")
  .parse();
const given = command.opts<{ node: string; json?: string; seconds?: number }>();
const chosen = SCENARIOS.filter(({ name }) => command.args.length === 0 || command.args.includes(name));

mustHave('npm run bench', 'root', 'go', 'python3', 'taskset');
const options = {
  contenders: CONTENDERS,
  rounds: 5,
  ...given,
  node: `${await nodeRelease(given.node)}/node`,
};
const machine = `${os.availableParallelism()} cores of ${os.cpus()[0]?.model}, Linux ${os.release()}, Node ${given.node}`;
console.log(`${machine}. Each figure is the median of ${options.rounds}, with the least and the most.`);

const results: Record<string, object[]> = {};
for (const scenario of chosen) {
  const lab = new Lab();
  const [started, stolenBefore] = [Date.now(), stolenSeconds()];
  try {
    const tables = await scenario.run(new Bench(lab, { seconds: scenario.seconds, ...options }));
    const printed = tables.filter((table) => table.length > 0).map(markdownTable);
    console.log(`\n### ${scenario.title} (\`${scenario.name}\`)\n\n${printed.join('\n\n')}`);
    results[scenario.name] = tables.flat().map((figure) => ({ ...figure, ...judge(figure) }));
    if (options.json) writeFileSync(options.json, `${JSON.stringify({ machine, results }, null, 2)}\n`);
  } catch (error) {
    console.error(`${scenario.name} failed:`, error);
    process.exitCode = 1;
  } finally {
    await lab.close();
  }
  const seconds = (Date.now() - started) / 1000;
  const stolen = (100 * (stolenSeconds() - stolenBefore)) / seconds / os.cpus().length;
  console.error(
    `${scenario.name} took ${seconds.toFixed(0)} s; the hypervisor took ${stolen.toFixed(1)}% of the CPU`,
  );
}
