/** Slow builds happen once, outside the checkout, so that a fresh clone finds them. */
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

export const CACHE = path.join(
  process.env.XDG_CACHE_HOME || path.join(os.homedir(), '.cache'),
  'masque-operator',
);

const UNUSED_FOR_MS = 24 * 3_600_000;
const COMPLETE = '.complete';

/** Waits for a lock across processes, and gives its release. The kernel frees the lock of one that dies. */
export async function lock(name: string): Promise<() => void> {
  fs.mkdirSync(CACHE, { recursive: true });
  const fd = fs.openSync(path.join(CACHE, `${name}.lock`), 'w');
  // The lock belongs to the open file, so it outlives the `flock` that took it.
  const [status] = await once(spawn('flock', ['3'], { stdio: ['ignore', 'ignore', 'inherit', fd] }), 'exit');
  if (status !== 0) throw new Error(`cannot lock ${name} in ${CACHE}`);
  return () => fs.closeSync(fd);
}

export async function withLock<T>(name: string, work: () => Promise<T>): Promise<T> {
  const release = await lock(name);
  return work().finally(release);
}

/** The names and contents of the files under a folder, as inputs of `cached`. */
export function contentsOf(folder: string): (string | Buffer)[] {
  return fs
    .readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((name) => fs.statSync(path.join(folder, name)).isFile())
    .sort()
    .flatMap((name) => [name, fs.readFileSync(path.join(folder, name))]);
}

/** Gives the folder that `build` filled for these inputs, and calls it only if there is none yet. */
export async function cached(
  name: string,
  inputs: (string | Buffer)[],
  build: (folder: string) => Promise<unknown>,
): Promise<string> {
  const hash = createHash('sha256');
  for (const input of inputs) hash.update(`${input.length}:`).update(input);
  const folder = path.join(CACHE, name, hash.digest('hex').slice(0, 16));
  const marker = path.join(folder, COMPLETE);
  if (!fs.existsSync(marker)) {
    await withLock(name, async () => {
      if (fs.existsSync(marker)) return;
      fs.rmSync(folder, { recursive: true, force: true });
      fs.mkdirSync(folder, { recursive: true });
      forgetUnused(path.dirname(folder));
      process.stderr.write(`Building ${name} in ${folder}\n`);
      await build(folder);
      fs.writeFileSync(marker, '');
    });
  }
  fs.utimesSync(folder, new Date(), new Date());
  return folder;
}

function forgetUnused(parent: string): void {
  for (const version of fs.readdirSync(parent)) {
    const folder = path.join(parent, version);
    if (Date.now() - fs.statSync(folder).mtimeMs > UNUSED_FOR_MS) fs.rmSync(folder, { recursive: true });
  }
}
