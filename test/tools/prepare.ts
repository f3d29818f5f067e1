/** Builds and installs, ahead of the tests, every tool that this machine can, so that no test times out on it. */
import fs from 'node:fs';
import path from 'node:path';
import { CLUSTER_PACKAGES } from '../cluster/cluster.js';
import { buildImage } from '../cluster/image.js';
import { LAB_PACKAGES } from '../lab/lab.js';
import { CHECKOUT } from './command.js';
import { debianPackages } from './debian.js';
import { goPrograms } from './go.js';
import { has } from './guard.js';
import { helmProgram, kubernetesPrograms } from './kubernetes.js';
import { IMAGE_NODE, nodeRelease, OLDEST_NODE } from './node.js';
import { pythonEnvironment } from './python.js';

/** Outside test/tools, whose modules have their own flags. */
function findInTests(name: string): string[] {
  const files = fs.readdirSync(`${CHECKOUT}/test`, { recursive: true, encoding: 'utf8' });
  return files
    .filter((file) => path.basename(file) === name && !file.startsWith('tools/'))
    .map((file) => `test/${file}`);
}

async function compile(): Promise<void> {
  if (!has('go')) return;
  await kubernetesPrograms();
  await helmProgram();
  for (const manifest of findInTests('go.mod')) await goPrograms(path.dirname(manifest));
}

async function download(): Promise<void> {
  for (const version of [OLDEST_NODE, IMAGE_NODE]) await nodeRelease(version);
  if (has('python3')) for (const file of findInTests('requirements.txt')) await pythonEnvironment(file);
  if (!has('root') || !has('apt-get')) return;
  await debianPackages(...LAB_PACKAGES, ...CLUSTER_PACKAGES, 'prometheus');
  await buildImage();
}

await Promise.all([compile(), download()]);
