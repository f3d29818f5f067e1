/** The lab for tests. It is apart from index.ts because benchmarks run without vitest. */
import { afterAll, onTestFinished } from 'vitest';
import { Lab } from './lab.js';

export * from './index.js';

/** A lab that closes after the file or `describe` block that calls this. */
export function suiteLab(): Lab {
  const lab = new Lab();
  afterAll(() => lab.close());
  return lab;
}

/** A lab that closes after the running test. */
export function testLab(): Lab {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  return lab;
}
