// Builds what is missing or stale: dependencies, the addon, and dist/. Plain JavaScript, because it
// runs before anything is installed. `--no-addon` leaves the addon as it is. `--boundary` first rewrites
// the declarations that TypeScript has of the addon; without it, stale ones fail the build.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { BOUNDARY, findDescription, renderBoundary } from './boundary.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const modified = (file) => fs.statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(command, args, hint, output = 2) {
  const options = { stdio: ['ignore', output, 2], encoding: 'utf8', maxBuffer: Infinity };
  const { status, error, stdout } = spawnSync(command, args, options);
  if (status === 0) return stdout;
  console.error(error ? `Cannot run ${command}: ${hint}` : `${command} ${args.join(' ')} failed.`);
  process.exit(1);
}

/** Renames into place, so that a running program never sees half a file. */
function install(file, contents, mode) {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(`${file}.${process.pid}`, contents, { mode });
  fs.renameSync(`${file}.${process.pid}`, file);
}

function* filesIn(folder) {
  for (const entry of fs.existsSync(folder) ? fs.readdirSync(folder, { withFileTypes: true }) : []) {
    const file = path.join(folder, entry.name);
    if (!entry.isDirectory()) yield file;
    else if (entry.name !== 'target') yield* filesIn(file);
  }
}

/**
 * npm passes `--global` on to the install that prepares its temporary clone, so two installs write to one
 * folder. What is left is half-written, or links to the clone, which npm then deletes.
 */
function refuseGlobalInstallFromGit() {
  if (!process.env._PACOTE_NO_PREPARE_ || process.env.npm_config_global !== 'true') return;
  console.error('npm cannot build a git URL under --global. Use: npm install --global "$(npm pack URL)"');
  process.exit(1);
}

function installDependencies() {
  const { dependencies, devDependencies } = JSON.parse(fs.readFileSync('package.json', 'utf8'));
  const present = (name) => fs.existsSync(`node_modules/${name}/package.json`);
  if (Object.keys({ ...dependencies, ...devDependencies }).every(present)) return;
  // Under `npm install --global`, this npm would inherit that flag and that prefix.
  const here = ['--global=false', '--prefix=.'];
  run(
    'npm',
    ['ci', '--include=dev', '--ignore-scripts', ...here],
    'install Node.js 20.19 or later, with npm.',
  );
}

function checkBoundary(expected) {
  if (fs.existsSync(BOUNDARY) && fs.readFileSync(BOUNDARY, 'utf8') === expected) return;
  if (process.argv.includes('--boundary')) return install(BOUNDARY, expected);
  console.error(`${BOUNDARY} differs from the addon's source. Change the Rust, then run "npm run boundary".`);
  process.exit(1);
}

/** boundary.ts lies among the addon's sources, so a change to either side comes through here. */
function buildAddon() {
  const addon = 'dist/dataplane/native/addon.node';
  if ([...filesIn('dataplane/native')].every((file) => modified(file) < modified(addon))) return;
  const target = process.env.CARGO_TARGET_DIR ?? 'dataplane/native/target';
  const messages = run(
    'cargo',
    [
      'build',
      '--release',
      '--locked',
      '--message-format=json-render-diagnostics',
      '--manifest-path',
      'dataplane/native/Cargo.toml',
      '--target-dir',
      target,
    ],
    'install Rust 1.88 or later (https://rustup.rs) and a C compiler.',
    'pipe',
  );
  checkBoundary(renderBoundary(findDescription(messages)));
  install(addon, fs.readFileSync(`${target}/release/libmasque_native.so`), 0o755);
}

async function transpile() {
  const { transformSync } = await import('esbuild');
  for (const folder of ['crds', 'dataplane', 'operator']) {
    for (const source of [...filesIn(folder)].filter((file) => /(?<!\.d)\.ts$/.test(file))) {
      const output = `dist/${source.replace(/ts$/, 'js')}`;
      if (modified(source) < modified(output)) continue;
      const options = { loader: 'ts', format: 'esm', target: 'node20', sourcefile: source };
      const { code } = transformSync(fs.readFileSync(source, 'utf8'), options);
      install(output, code, code.startsWith('#!') ? 0o755 : 0o644);
    }
    for (const output of [...filesIn(`dist/${folder}`)].filter((file) => file.endsWith('.js'))) {
      if (!fs.existsSync(output.replace(/^dist\/(.*)js$/, '$1ts'))) fs.rmSync(output, { force: true });
    }
  }
}

refuseGlobalInstallFromGit();
installDependencies();
if (!process.argv.includes('--no-addon')) buildAddon();
await transpile();
