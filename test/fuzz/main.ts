/** `npm run fuzz -- [--target NAME]... [--seconds N] [--seed N]` */
import { createHash, randomInt } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { InvalidArgumentError, Option, program } from 'commander';
import { findingsFolder, loadTarget, targetNames } from './catalogue.js';
import { type Finding, fuzzRound } from './fuzzer.js';

function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

const options = program
  .name('npm run fuzz --')
  .description('Fuzzes the parsers, one after another. What it finds is saved for the unit tests to replay.')
  .addOption(new Option('--target <names...>', 'the parsers to fuzz').choices(targetNames))
  .option('--seconds <n>', 'how long to fuzz each', wholeNumber, 600)
  .option('--cpu', 'count the seconds in CPU time, for a busy machine')
  .option('--seed <n>', 'repeats an earlier run', wholeNumber)
  .parse()
  .opts<{ target?: string[]; seconds: number; cpu?: boolean; seed?: number }>();

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

function save(name: string, { input, error }: Finding): void {
  const digest = createHash('sha256').update(input).digest('hex').slice(0, 12);
  const file = path.join(findingsFolder(name), `${digest}.hex`);
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(file, `${input.toString('hex')}\n`);
  console.error(`${name}: FAILED on the input in ${path.relative('.', file)}\n`, error);
  process.exitCode = 1;
}

let interrupted = false;
process.on('SIGINT', () => (interrupted = true));

for (const name of options.target ?? targetNames) {
  if (interrupted) break;
  const target = await loadTarget(name);
  const seed = options.seed ?? randomInt(2 ** 30);
  const outcomes = new Map<string, number>();
  const began = { wall: performance.now(), cpu: cpuSeconds() };
  const wall = () => (performance.now() - began.wall) / 1000;
  const cpu = () => cpuSeconds() - began.cpu;

  console.log(`${name}: seed ${seed}`);
  let finding;
  for (
    let round = seed;
    !finding && !interrupted && (options.cpu ? cpu() : wall()) < options.seconds;
    round++
  ) {
    finding = fuzzRound(target, round, outcomes);
    await new Promise(setImmediate);
  }
  if (finding) save(name, finding);
  const executions = [...outcomes.values()].reduce((sum, count) => sum + count, 0);
  console.log(`${name}: ${executions} executions in ${wall().toFixed(0)} s, ${cpu().toFixed(0)} s of CPU`);
  for (const [outcome, count] of [...outcomes].sort((a, b) => b[1] - a[1])) {
    console.log(`${String(count).padStart(12)}  ${outcome}`);
  }
}
