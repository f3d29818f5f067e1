/** What the test runners report, in one shape. */
import path from 'node:path';
import { CHECKOUT } from './command.js';

export interface Outcome {
  passed: number;
  failed: number;
  skipped: number;
  /** Each names a test, and says in a few lines what went wrong. */
  failures: string[];
}

interface VitestFile {
  name: string;
  /** Why the file failed outside its tests. */
  message: string;
  assertionResults: { fullName: string; status: string; failureMessages: string[] }[];
}

interface VitestReport {
  numPassedTests?: number;
  numFailedTests?: number;
  numPendingTests?: number;
  testResults?: VitestFile[];
}

const MOST_LINES = 12;
const MOST_COLUMNS = 300;

function brief(message: string): string {
  const lines = message.split('\n').filter((line) => !/^\s+at .*(node_modules|node:internal)/.test(line));
  return lines
    .slice(0, MOST_LINES)
    .map((line) => line.slice(0, MOST_COLUMNS))
    .join('\n');
}

function failuresOf({ name, message, assertionResults }: VitestFile): string[] {
  const file = path.relative(CHECKOUT, name);
  const tests = assertionResults
    .filter(({ status }) => status === 'failed')
    .map(({ fullName, failureMessages }) => `${file}: ${fullName}\n${brief(failureMessages.join('\n'))}`);
  return message ? [`${file}\n${brief(message)}`, ...tests] : tests;
}

export function vitestOutcome(report: VitestReport): Outcome {
  return {
    passed: report.numPassedTests ?? 0,
    failed: report.numFailedTests ?? 0,
    skipped: report.numPendingTests ?? 0,
    failures: (report.testResults ?? []).flatMap(failuresOf),
  };
}

export function cargoOutcome(output: string): Outcome {
  const [, passed = 0, failed = 0, ignored = 0] =
    /(\d+) passed; (\d+) failed; (\d+) ignored/.exec(output) ?? [];
  return { passed: Number(passed), failed: Number(failed), skipped: Number(ignored), failures: [] };
}
