import { expect, it } from 'vitest';
import { CHECKOUT } from '../tools/command.js';
import { vitestOutcome } from '../tools/outcomes.js';

it('names each test and file that failed, with the cause and our own frames', () => {
  const stack = 'Error: too late\n    at test/a.test.ts:3\n    at /x/node_modules/vitest/run.js:9';
  const assertionResults = [
    { fullName: 'works', status: 'passed', failureMessages: [] },
    { fullName: 'breaks', status: 'failed', failureMessages: [stack] },
  ];
  const testResults = [
    { name: `${CHECKOUT}/test/a.test.ts`, message: '', assertionResults },
    { name: `${CHECKOUT}/test/b.test.ts`, message: 'it does not load', assertionResults: [] },
  ];
  expect(vitestOutcome({ testResults }).failures).toEqual([
    'test/a.test.ts: breaks\nError: too late\n    at test/a.test.ts:3',
    'test/b.test.ts\nit does not load',
  ]);
});
