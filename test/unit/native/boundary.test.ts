/** The real build, in a copy of the addon's sources that each test changes on one side only. */
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { CHECKOUT } from '../../tools/command.js';

const NATIVE = 'dataplane/native';
const [DECLARATIONS, TABLES] = [`${NATIVE}/boundary.ts`, `${NATIVE}/src/tables.rs`];
const STALE = `${DECLARATIONS} differs from the addon's source`;
/** A first run also checks the addon's dependencies. */
const TIMEOUT_MS = 900_000;

function copyOfSources() {
  const root = fs.mkdtempSync(path.join(os.tmpdir(), 'masque-boundary-'));
  onTestFinished(() => fs.rmSync(root, { recursive: true }));
  for (const part of ['package.json', 'scripts', NATIVE]) {
    const filter = (file: string) => path.basename(file) !== 'target';
    fs.cpSync(`${CHECKOUT}/${part}`, `${root}/${part}`, { recursive: true, filter });
  }
  fs.symlinkSync(`${CHECKOUT}/node_modules`, `${root}/node_modules`);

  const read = (file: string) => fs.readFileSync(`${root}/${file}`, 'utf8');
  function change(file: string, from: string | RegExp, to: string) {
    expect(read(file)).toMatch(from);
    fs.writeFileSync(`${root}/${file}`, read(file).replace(from, to));
  }
  // With a version of its own, the copy shares the checkout's compiled dependencies and none of its outputs.
  for (const file of ['Cargo.toml', 'Cargo.lock']) {
    change(`${NATIVE}/${file}`, /(name = "masque-native"\nversion = )".*"/, '$1"0.0.0"');
  }
  // `cargo check` expands the same macros as `cargo build`, and saves a minute of linking.
  const cargo = execFileSync('sh', ['-c', 'command -v cargo'], { encoding: 'utf8' }).trim();
  fs.writeFileSync(`${root}/cargo`, `#!/bin/sh\nshift\nexec '${cargo}' check "$@"\n`, { mode: 0o755 });
  const target = path.resolve(CHECKOUT, process.env.CARGO_TARGET_DIR ?? `${NATIVE}/target`);
  const env = { ...process.env, PATH: `${root}:${process.env.PATH}`, CARGO_TARGET_DIR: target };
  const build = (...flags: string[]) =>
    spawnSync(process.execPath, [`${root}/scripts/build.js`, ...flags], { env, encoding: 'utf8' });
  return { root, read, change, build };
}

describe('the boundary between TypeScript and Rust', { timeout: TIMEOUT_MS }, () => {
  it('is committed as it is generated', () => {
    const { root, read, build } = copyOfSources();
    const committed = read(DECLARATIONS);
    fs.rmSync(`${root}/${DECLARATIONS}`);
    const { stderr } = build('--boundary');
    expect(fs.existsSync(`${root}/${DECLARATIONS}`), stderr).toBe(true);
    expect(read(DECLARATIONS)).toBe(committed);
  });

  it.each([
    ['an event added in Rust', TABLES, '    Datagram,\n', '    Migrated,\n    Datagram,\n', STALE],
    ['a command renumbered in TypeScript', DECLARATIONS, 'HandOff = 1', 'HandOff = 2', STALE],
    ['a command that nothing carries out', TABLES, ' HandOff,\n', ' HandOff,\nMigrate,\n', 'not covered'],
  ])('fails the build for %s', (_, file, from, to, complaint) => {
    const { root, change, build } = copyOfSources();
    change(file, from, to);
    const { status, stderr } = build();
    expect(stderr).toContain(complaint);
    expect(status).toBe(1);
    expect(fs.existsSync(`${root}/dist`)).toBe(false);
  });
});
