/**
 * Builds the Dockerfile with no image registry and no container engine. A base made from the Debian
 * mirror stands in for the public one, and dist/ for the stages that would compile it all again.
 */
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { CACHE, cached, withLock } from '../tools/cache.js';
import { CHECKOUT, run } from '../tools/command.js';
import { debianPackages } from '../tools/debian.js';
import { IMAGE_NODE, nodeRelease } from '../tools/node.js';

export const IMAGE = { repository: 'localhost/masque-operator', tag: 'dev' };
export const PAUSE_IMAGE = 'localhost/pause:local';
const BASE_IMAGE = 'localhost/masque-base';
const PACKAGE_IMAGE = 'localhost/masque-package';

/** In a mount namespace of its own, so that an interrupted build leaves nothing mounted. */
async function buildah(...args: string[]): Promise<string> {
  const storage = [
    '--root',
    `${CACHE}/images`,
    '--runroot',
    `${CACHE}/images-run`,
    '--storage-driver=overlay',
  ];
  return (await run(['unshare', '--mount', 'buildah', ...storage, ...args])).trim();
}

/** Makes an image of the given files and folders, keyed by their paths in it. */
async function assemble(name: string, contents: Record<string, string>, ...config: string[]): Promise<void> {
  const container = await buildah('from', 'scratch');
  for (const [to, from] of Object.entries(contents)) await buildah('copy', '--quiet', container, from, to);
  await buildah(
    'config',
    '--env=PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
    ...config,
    container,
  );
  await buildah('commit', '--quiet', '--rm', '--timestamp=0', container, name);
}

async function save(name: string, file: string): Promise<void> {
  fs.rmSync(file, { force: true });
  await buildah('push', '--quiet', name, `docker-archive:${file}:${name}`);
}

/** The Debian release of the Dockerfile's base. The addon is built here, against a C library no newer than its. */
function baseRelease(): string {
  return /^ARG NODE_IMAGE=.*-(\w+)-slim$/m.exec(fs.readFileSync(`${CHECKOUT}/Dockerfile`, 'utf8'))![1]!;
}

/** A minimal Debian system with those packages, as a folder. */
export async function debianRoot(release: string, ...packages: string[]): Promise<string> {
  const ownRelease = /^VERSION_CODENAME=(\w+)/m.exec(fs.readFileSync('/etc/os-release', 'utf8'))![1]!;
  const cache = await cached('debian-root', [release, ...packages], async (folder) => {
    const query = [
      'apt-get',
      'indextargets',
      '--no-release-info',
      '--format=$(REPO_URI)',
      `Release: ${ownRelease}`,
    ];
    const mirror = (await run(query)).split('\n')[0]!;
    const options = ['--variant=minbase', ...(packages.length > 0 ? [`--include=${packages.join()}`] : [])];
    await run(['unshare', '--mount', 'debootstrap', ...options, release, `${folder}/root`, mirror]);
    for (const unused of ['var/cache/apt/archives', 'usr/share/doc', 'usr/share/locale']) {
      fs.rmSync(`${folder}/root/${unused}`, { recursive: true });
    }
  });
  return `${cache}/root`;
}

async function productionModules(): Promise<string> {
  const lock = fs.readFileSync(`${CHECKOUT}/package-lock.json`);
  const cache = await cached('production-modules', [lock], async (cwd) => {
    fs.writeFileSync(`${cwd}/package-lock.json`, lock);
    fs.copyFileSync(`${CHECKOUT}/package.json`, `${cwd}/package.json`);
    await run(['npm', 'ci', '--omit=dev', '--ignore-scripts', '--prefer-offline', '--no-audit'], { cwd });
  });
  return `${cache}/node_modules`;
}

async function ensureBase(): Promise<string> {
  const release = baseRelease();
  const name = `${BASE_IMAGE}:${IMAGE_NODE}-${release}`;
  if ((await buildah('images', '--format={{.Name}}:{{.Tag}}')).split('\n').includes(name)) return name;
  const [root, node] = await Promise.all([debianRoot(release), nodeRelease(IMAGE_NODE)]);
  await assemble(name, { '/': root, '/usr/local/bin/node': `${node}/node` });
  return name;
}

/** Builds IMAGE from dist/, reusing unchanged layers, and writes it to `file` as a docker-archive. */
export async function buildImage(file?: string): Promise<void> {
  await debianPackages('buildah', 'debootstrap');
  await withLock('images', async () => {
    const [base, modules] = await Promise.all([ensureBase(), productionModules()]);
    await assemble(PACKAGE_IMAGE, {
      '/app/package.json': `${CHECKOUT}/package.json`,
      '/app/node_modules': modules,
      ...Object.fromEntries(
        ['crds', 'dataplane', 'operator'].map((part) => [`/app/dist/${part}`, `${CHECKOUT}/dist/${part}`]),
      ),
    });
    const name = `${IMAGE.repository}:${IMAGE.tag}`;
    const bases = [`NODE_IMAGE=${base}`, `PACKAGE=${PACKAGE_IMAGE}`].map((value) => `--build-arg=${value}`);
    await buildah('bud', '--layers', '--pull-never', '--isolation=chroot', ...bases, '--tag', name, CHECKOUT);
    if (file) await save(name, file);
    // A stage that only lends its files leaves a container, which would pin its image.
    await buildah('rm', '--all');
    await buildah('rmi', '--prune');
  });
}

/** Copies the files of IMAGE, as last built, into an empty folder, and returns their root. */
export function unpackImage(folder: string): Promise<string> {
  return withLock('images', async () => {
    fs.writeFileSync(`${folder}/Dockerfile`, `FROM ${IMAGE.repository}:${IMAGE.tag}\n`);
    await buildah(
      'bud',
      '--pull-never',
      '--isolation=chroot',
      `--output=type=local,dest=${folder}/root`,
      folder,
    );
    return `${folder}/root`;
  });
}

/** A docker-archive of the container that holds a pod's namespaces open. */
export async function pauseImage(): Promise<string> {
  await debianPackages('buildah', 'busybox-static');
  const entrypoint = '--entrypoint=["/busybox", "sleep", "infinity"]';
  const cache = await cached('pause-image', [entrypoint, os.arch()], (folder) =>
    withLock('images', async () => {
      await assemble(PAUSE_IMAGE, { '/busybox': '/bin/busybox' }, entrypoint);
      await save(PAUSE_IMAGE, path.join(folder, 'pause.tar'));
    }),
  );
  return path.join(cache, 'pause.tar');
}
