/** The ways to get the programs: a fresh clone, a tarball and a git URL, each outside the checkout. */
import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { API_VERSION } from '../../crds/fields.js';
import { hostPort, suiteLab, udpTarget } from '../lab/vitest.js';
import { CHECKOUT, run } from '../tools/command.js';
import { IMAGE_NODE, nodeRelease, OLDEST_NODE } from '../tools/node.js';

const { version } = JSON.parse(fs.readFileSync(`${CHECKOUT}/package.json`, 'utf8'));
const NPM_FLAGS = ['--prefer-offline', '--no-audit', '--no-fund'];
const BUILD_MS = 540_000;
/** Clones compile the addon itself, but need not compile its dependencies again. */
const SHARED_CRATES = {
  CARGO_TARGET_DIR: process.env.CARGO_TARGET_DIR ?? `${CHECKOUT}/dataplane/native/target`,
};

const lab = suiteLab();
let repository: string;

// A repository of the work tree as it is now, which may be ahead of its last commit.
beforeAll(async () => {
  repository = lab.directory();
  const files = await run(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: CHECKOUT,
  });
  for (const file of files.split('\0').filter((name) => name && fs.existsSync(`${CHECKOUT}/${name}`))) {
    fs.cpSync(`${CHECKOUT}/${file}`, `${repository}/${file}`);
  }
  const git = [
    'git',
    '-c',
    'user.name=Test',
    '-c',
    'user.email=test@example.com',
    '-c',
    'commit.gpgsign=false',
  ];
  for (const args of [['init'], ['add', '.'], ['commit', '--no-verify', '--message=Snapshot']]) {
    await run([...git, ...args], { cwd: repository });
  }
});

/** Each gives the folder of the programs. */
async function fromTarball(): Promise<string> {
  const [folder, prefix] = [lab.directory(), lab.directory()];
  await run(['npm', 'pack', '--pack-destination', folder], { cwd: CHECKOUT });
  const withoutRust = process.env.PATH!.split(':').filter((entry) => !fs.existsSync(`${entry}/cargo`));
  const env = { PATH: [path.dirname(process.execPath), ...withoutRust].join(':') };
  const tarball = `${folder}/masque-operator-${version}.tgz`;
  await run(['npm', 'install', '--global', '--prefix', prefix, ...NPM_FLAGS, tarball], { cwd: folder, env });
  return `${prefix}/bin`;
}

async function fromGit(...flags: string[]): Promise<string> {
  const cwd = path.dirname(lab.file('package.json', '{}'));
  await run(['npm', 'install', ...flags, ...NPM_FLAGS, `git+file://${repository}`], {
    cwd,
    env: SHARED_CRATES,
  });
  return `${cwd}/node_modules/.bin`;
}

it('says what to type where npm would botch a global install from git', async () => {
  await expect(fromGit('--global', '--prefix', lab.directory())).rejects.toThrow('npm pack URL');
});

describe.each([
  ['npm pack', fromTarball],
  ['a git URL', fromGit],
])('installed from %s', (_, install) => {
  let programs: string;

  beforeAll(async () => {
    programs = await install();
  });

  it.each([OLDEST_NODE, IMAGE_NODE])(
    'runs all three programs and tunnels a packet on Node %s',
    async (release) => {
      const options = {
        cwd: lab.directory(),
        env: { PATH: `${programs}:${await nodeRelease(release)}:/usr/bin:/bin` },
      };
      const here = lab.loopback;
      expect(await here.run('node', ['--version'], options)).toBe(`v${release}\n`);
      for (const program of ['masque', 'masque-operator', 'kubectl-masque']) {
        expect(await here.run(program, ['--version'], options)).toContain(version);
      }

      const spec = { workers: 1, targets: [{ action: 'Allow', cidrs: ['127.0.0.1'] }] };
      const manifest = {
        apiVersion: API_VERSION,
        kind: 'MasqueProxy',
        metadata: { name: 'installed' },
        spec,
      };
      const file = lab.file('proxy.json', JSON.stringify(manifest));
      const flags = ['--bind=127.0.0.1', '--port=0', '--admin-port=0', `--state-dir=${options.cwd}`];
      const proxy = here.spawn('masque', ['serve', '-f', file, ...flags], options);
      const { port, caFile, tokenFile } = JSON.parse(
        (await proxy.waitForOutput(/^.*"msg":"listening".*\}$/m))[0],
      );
      const echo = await udpTarget(here, '127.0.0.1');
      const through = [
        `--proxy=127.0.0.1:${port}`,
        `--ca=${caFile}`,
        `--token-file=${tokenFile}`,
        '--http=3',
      ];
      const send = ['udp', hostPort(echo.address, echo.port), '--send=hello', ...through];
      expect(await here.run('masque', send, options)).toContain('hello');
      expect(await proxy.stop()).toEqual({ code: 0, signal: null });
    },
  );
});

it('builds a fresh clone with npm start alone, and prints a command that gets its reply', async () => {
  const cwd = lab.directory();
  await run(['git', 'clone', repository, cwd]);
  // Its own process group, so that it can be stopped as Ctrl-C would stop it.
  const demo = lab.loopback.spawn('setsid', ['npm', 'start'], { cwd, env: SHARED_CRATES });
  try {
    const [command] = await demo.waitForOutput(/^ +node .* --send hello .*$/m, BUILD_MS);
    expect(await lab.loopback.sh(command)).toContain('hello');
  } finally {
    if (demo.running) process.kill(-demo.pid, 'SIGINT');
    await demo.exited;
  }
});
