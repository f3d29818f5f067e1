/** Which builds of our proxy a run measures. */
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { attempt, CHECKOUT } from '../tools/command.js';
import { builtCommit } from '../tools/earlier-commit.js';

/** `npm run tune` leaves the digest of the addon that it made. A later build replaces only the addon. */
export function isTuned(): boolean {
  const stamp = `${CHECKOUT}/dist/tuned.sha256`;
  const addon = fs.readFileSync(`${CHECKOUT}/dist/dataplane/native/addon.node`);
  const digest = createHash('sha256').update(addon).digest('hex');
  return fs.existsSync(stamp) && fs.readFileSync(stamp, 'utf8') === digest;
}

/** Names the checkout's code, to print under its figures. */
export async function checkoutCommit(): Promise<string> {
  const git = async (...args: string[]): Promise<string> =>
    (await attempt(['git', ...args], { cwd: CHECKOUT })).stdout.trim();
  const commit = await git('rev-parse', '--short', 'HEAD');
  if (!commit) return 'Sources outside git';
  const changes = await git('status', '--porcelain', 'crds', 'dataplane', 'operator');
  return `Commit ${commit}${changes ? ' with changes' : ''}`;
}

/** The `masque` of an earlier commit, wherever that commit kept it. */
export async function earlierProgram(revision: string, tuned: boolean): Promise<string> {
  const root = await builtCommit(revision, { tuned });
  return `${root}/${JSON.parse(fs.readFileSync(`${root}/package.json`, 'utf8')).bin.masque}`;
}
