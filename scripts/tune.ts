/**
 * `npm run tune`: builds the addon with profile-guided optimisation. A profile fits only the compiler and the
 * sources that made it, so none is kept: a build that counts its branches runs `training.ts` first.
 */
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { findProfdata, HOST, LLVM_MAJOR } from './rust-toolchain.js';
import { train } from './training.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const ADDON = 'dist/dataplane/native/addon.node';
/** Holds the digest of the last tuned addon. `build.js` replaces that addon when its sources change. */
const STAMP = `${ROOT}/dist/tuned.sha256`;

const digest = (file: string): string => createHash('sha256').update(fs.readFileSync(file)).digest('hex');

function isTuned(): boolean {
  const addon = `${ROOT}/${ADDON}`;
  return fs.existsSync(STAMP) && fs.existsSync(addon) && fs.readFileSync(STAMP, 'utf8') === digest(addon);
}

/** Builds in `work` with one more flag, and renames the result into the package at `root`. */
function compile(work: string, flag: string, root: string): void {
  const flags = [...(process.env.RUSTFLAGS?.match(/\S+/g) ?? []), flag];
  // With a named target, the flags do not reach build scripts and macros.
  const args = [
    'build',
    '--quiet',
    '--release',
    '--locked',
    '--target',
    HOST,
    '--target-dir',
    `${work}/target`,
  ];
  execFileSync('cargo', args, {
    cwd: `${ROOT}/dataplane/native`,
    env: { ...process.env, CARGO_ENCODED_RUSTFLAGS: flags.join('\x1f') },
    stdio: ['ignore', 2, 2],
  });
  const addon = `${root}/${ADDON}`;
  fs.mkdirSync(path.dirname(addon), { recursive: true });
  fs.copyFileSync(`${work}/target/${HOST}/release/libmasque_native.so`, `${addon}.${process.pid}`);
  fs.renameSync(`${addon}.${process.pid}`, addon);
}

async function tune(profdata: string, work: string): Promise<void> {
  console.error('Tuning the addon, which takes two builds.');
  // A copy of the package, so that dist/ never holds the slow addon that counts.
  for (const part of ['package.json', 'dist/crds', 'dist/dataplane']) {
    fs.cpSync(`${ROOT}/${part}`, `${work}/${part}`, { recursive: true });
  }
  fs.symlinkSync(`${ROOT}/node_modules`, `${work}/node_modules`);
  compile(work, `-Cprofile-generate=${work}/counts`, work);
  const packets = await train(`${work}/dist/dataplane/main.js`, work);
  // Sparse, so that what never ran, such as the TUN's code, is optimised as usual rather than as cold.
  execFileSync(profdata, ['merge', '--sparse', `--output=${work}/profile`, `${work}/counts`]);
  compile(work, `-Cprofile-use=${work}/profile`, ROOT);
  fs.writeFileSync(STAMP, digest(`${ROOT}/${ADDON}`));
  console.error(`Tuned the addon on ${packets} packets.`);
}

if (!isTuned()) {
  const profdata = findProfdata();
  if (!profdata) {
    console.error(
      `Tuning needs llvm-profdata ${LLVM_MAJOR}. Run "rustup component add llvm-tools" or "apt-get install llvm-${LLVM_MAJOR}".`,
    );
    process.exit(1);
  }
  const work = fs.mkdtempSync(path.join(os.tmpdir(), 'masque-tune-'));
  await tune(profdata, work).finally(() => fs.rmSync(work, { recursive: true }));
}
