/** Builds an earlier commit of this repository with that commit's own scripts, to test or measure beside the checkout. */
import fs from 'node:fs';
import { cached } from './cache.js';
import { attempt, CHECKOUT, run } from './command.js';

/** The full ID of the commit that a revision names. */
export async function resolveCommit(revision: string): Promise<string> {
  const command = ['git', 'rev-parse', '--verify', '--quiet', '--end-of-options', `${revision}^{commit}`];
  const { status, stdout, stderr } = await attempt(command, { cwd: CHECKOUT });
  if (status === 0) return stdout.trim();
  const hint = stderr.trim() || 'A shallow clone needs "git fetch --unshallow".';
  throw new Error(`The history of ${CHECKOUT} has no commit "${revision}". ${hint}`);
}

/**
 * Gives a folder with the commit's files, its own node_modules and its dist/. Callers share the folder, so
 * they must not write to it. `tuned` builds the addon with a profile, as the commit's Dockerfile does.
 */
export async function builtCommit(revision: string, { tuned = false } = {}): Promise<string> {
  const commit = await resolveCommit(revision);
  const compiler = await run(['rustc', '--version']);
  return cached(tuned ? 'commit-tuned' : 'commit', [commit, compiler], async (cwd) => {
    const [archive, target] = [`${cwd}/commit.tar`, `${cwd}/cargo-target`];
    await run(['git', 'archive', `--output=${archive}`, commit], { cwd: CHECKOUT });
    await run(['tar', '--extract', '--touch', '--file', archive], { cwd });
    const node = (...args: string[]): Promise<string> =>
      run([process.execPath, ...args], { cwd, env: { CARGO_TARGET_DIR: target } });
    if (tuned) {
      await node('scripts/build.js', '--no-addon');
      await node('--import', 'tsx', 'scripts/tune.ts');
    } else {
      await node('scripts/build.js');
    }
    for (const leftover of [archive, target]) fs.rmSync(leftover, { recursive: true, force: true });
  });
}
