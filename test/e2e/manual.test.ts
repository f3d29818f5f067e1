/** Runs the `sh` blocks of a page from top to bottom, as a reader would, on a cluster without the chart. */
import fs from 'node:fs';
import { afterAll, beforeEach, expect, it } from 'vitest';
import { OPERATOR_NAMESPACE, RELEASE } from '../cluster/cluster.js';
import { IMAGE } from '../cluster/image.js';
import { CHECKOUT } from '../tools/command.js';
import { IN_SYSTEM, settledLeader } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';
import { TEST_VALUES } from './test-values.js';

/**
 * What cannot run here. There is no container engine or registry, so the nodes hold the image already.
 * Scripts that run until Ctrl-C or for many minutes, or that would run this test, need only exist;
 * test/package runs `npm start`.
 */
const STAND_INS = `
  docker() { test "$1" = build || test "$1" = push; }
  npm() {
    case "$*" in
      start | test | 'run cluster' | 'run bench' | 'run soak' | 'run fuzz') grep -q "\\"\${*: -1}\\": " package.json ;;
      *) command npm "$@" ;;
    esac
  }
`;

function commandsOf(page: string): string {
  const blocks = fs
    .readFileSync(`${CHECKOUT}/${page}`, 'utf8')
    .matchAll(/^```(?:sh|bash|shell)\n(.*?)^```$/gms);
  return [...blocks].map(([, commands]) => commands).join('');
}

onCluster('the manual', (stage) => {
  const { cluster } = stage;

  async function wipe(): Promise<void> {
    await cluster.helm('uninstall', RELEASE, ...IN_SYSTEM, '--ignore-not-found');
    await cluster.kubectl.run('delete', 'namespace', 'masque', OPERATOR_NAMESPACE, '--ignore-not-found');
    await cluster.kubectl.run('delete', '--filename', `${CHECKOUT}/crds/manifests`, '--ignore-not-found');
  }

  beforeEach(wipe);

  afterAll(async () => {
    await wipe();
    await cluster.install(...TEST_VALUES);
    await settledLeader(cluster);
  });

  it.each(['README.md', 'docs/install.md'])('has commands that work, in %s', async (page) => {
    // It looks like the checkout, but takes the files that the commands write.
    const cwd = cluster.lab.directory();
    for (const entry of fs.readdirSync(CHECKOUT)) fs.symlinkSync(`${CHECKOUT}/${entry}`, `${cwd}/${entry}`);
    const prefix = cluster.lab.directory();
    const env = {
      ...cluster.env,
      PATH: `${prefix}/bin:${cluster.env.PATH}`,
      REPOSITORY: IMAGE.repository,
      npm_config_prefix: prefix,
      npm_config_offline: 'true',
    };
    const script = `${STAND_INS}\nset -x\n${commandsOf(page)}`;
    const output = await stage.client.run('bash', ['-euo', 'pipefail', '-c', script], {
      cwd,
      env,
      timeout: 380_000,
    });
    expect(output).toContain('masqueproxy.masque-operator.dev/edge condition met');
    expect(fs.readdirSync(`${prefix}/bin`).sort()).toEqual(['kubectl-masque', 'masque', 'masque-operator']);
  });
});
