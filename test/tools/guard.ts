import fs from 'node:fs';
import path from 'node:path';

/** `need` is 'root', or the name of a program on the PATH. */
export function has(need: string): boolean {
  if (need === 'root') return process.getuid?.() === 0;
  return (process.env.PATH ?? '').split(':').some((folder) => fs.existsSync(path.join(folder, need)));
}

/**
 * For `describe.runIf(canRun('CONNECT-IP', 'root', 'go'))`. What cannot run says so on the terminal,
 * and is a failure in CI, where a skipped test would look like a passing one.
 */
export function canRun(what: string, ...needs: string[]): boolean {
  const missing = needs.filter((need) => !has(need));
  if (missing.length === 0) return true;
  const message = `NOT TESTED: ${what} needs ${missing.join(' and ')}.`;
  if (process.env.CI === 'true') throw new Error(message);
  process.stderr.write(`\n*** ${message} ***\n`);
  return false;
}

/** For a script, which has nothing to skip to. */
export function mustHave(what: string, ...needs: string[]): void {
  const missing = needs.filter((need) => !has(need));
  if (missing.length === 0) return;
  console.error(`${what} needs ${missing.join(' and ')}.`);
  process.exit(1);
}
