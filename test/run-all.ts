/** `npm test`. Arguments choose steps by name: `npm test -- eslint unit`. */
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { CHECKOUT } from './tools/command.js';
import { cargoOutcome, type Outcome, vitestOutcome } from './tools/outcomes.js';

interface Step {
  name: string;
  command: string[];
  /** Left out, the step is one check. */
  outcome?: (output: string) => Outcome;
}

const reports = fs.mkdtempSync(path.join(os.tmpdir(), 'masque-reports-'));
const check = (name: string, command: string): Step => ({ name, command: command.split(' ') });
const lastLines = (output: string) => output.trimEnd().split('\n').slice(-30).join('\n');
const CRATE = '--manifest-path dataplane/native/Cargo.toml';

function vitest(project: string, workers: number): Step {
  const report = `${reports}/${project}.json`;
  const reporters = ['--reporter=default', '--reporter=json', `--outputFile.json=${report}`];
  return {
    name: project,
    command: ['vitest', 'run', `--project=${project}`, `--maxWorkers=${workers}`, ...reporters],
    outcome: () => vitestOutcome(fs.existsSync(report) ? JSON.parse(fs.readFileSync(report, 'utf8')) : {}),
  };
}

const cargoTest: Step = {
  ...check('cargo-test', `cargo test --release --locked ${CRATE}`),
  outcome: cargoOutcome,
};

/**
 * Phases run one after another. The lanes of a phase run side by side, each a step at a time. The
 * long first build of Kubernetes takes only the CPU that is spare. The cluster has the machine to itself.
 */
const PHASES: Step[][][] = [
  [
    [check('cluster-tools', 'nice -n 19 tsx test/tools/prepare.ts cluster')],
    [
      check('prettier', 'prettier --check --log-level warn .'),
      check('eslint', 'eslint .'),
      check('imports', 'depcruise crds dataplane operator'),
      check('tsc', 'tsc'),
      check('cargo-fmt', `cargo fmt --check ${CRATE}`),
      check('clippy', `cargo clippy --release --locked ${CRATE} -- -D warnings`),
      cargoTest,
      check('peers', 'tsx test/tools/prepare.ts peers'),
      vitest('unit', 2),
      vitest('proxy', 2),
    ],
  ],
  [[vitest('apiserver', 3)], [vitest('package', 1)]],
  [[vitest('e2e', 1)]],
];

/** A step that is alone prints as it goes; the others print when they end, so that their lines do not mix. */
async function runStep({ name, command: [program, ...args], outcome }: Step, alone: boolean) {
  console.log(`--- ${name}: started`);
  const began = Date.now();
  const child = spawn(program!, args, { cwd: CHECKOUT, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  const collect = (text: string) => {
    output += text;
    if (alone) process.stdout.write(text);
  };
  for (const pipe of [child.stdout, child.stderr]) pipe.setEncoding('utf8').on('data', collect);
  child.on('error', (error) => collect(`${error.message}\n`));
  const succeeded = (await new Promise((resolve) => child.on('close', resolve))) === 0;
  if (!alone) process.stdout.write(output);

  const result = outcome?.(output) ?? { passed: Number(succeeded), failed: 0, skipped: 0, failures: [] };
  // A file that does not load, or a hook that throws, fails no test by name.
  if (!succeeded) result.failed ||= 1;
  if (!succeeded && result.failures.length === 0) result.failures.push(`${name}\n${lastLines(output)}`);
  const line = `${name}: ${succeeded ? 'ok' : 'FAILED'} in ${Math.round((Date.now() - began) / 1000)} s`;
  console.log(`--- ${line}`);
  return { ...result, line };
}

const chosen = process.argv.slice(2);
const names = PHASES.flat(2).map((step) => step.name);
const unknown = chosen.find((name) => !names.includes(name));
if (unknown !== undefined) {
  console.error(`There is no step "${unknown}". Choose from: ${names.join(', ')}.`);
  process.exit(2);
}

const results: (Outcome & { line: string })[] = [];
for (const phase of PHASES) {
  const lanes = phase
    .map((lane) => lane.filter((step) => chosen.length === 0 || chosen.includes(step.name)))
    .filter((lane) => lane.length > 0);
  await Promise.all(
    lanes.map(async (lane) => {
      for (const step of lane) results.push(await runStep(step, lanes.length === 1));
    }),
  );
}
fs.rmSync(reports, { recursive: true });

const total = (key: 'passed' | 'failed' | 'skipped') => results.reduce((sum, result) => sum + result[key], 0);
const skipped = total('skipped') > 0 ? `, ${total('skipped')} skipped` : '';
// Said again, because a long log is often kept only from near its end.
for (const failure of results.flatMap(({ failures }) => failures)) console.log(`\nFAILED: ${failure}`);
console.log(`\n${results.map(({ line }) => line).join('\n')}\n`);
console.log(`${total('passed')} passed, ${total('failed')} failed${skipped}`);
process.exitCode = total('failed') > 0 ? 1 : 0;
