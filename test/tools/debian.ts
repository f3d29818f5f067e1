import fs from 'node:fs';
import { cached, withLock } from './cache.js';
import { run } from './command.js';
import { has } from './guard.js';

async function missingOf(packages: string[]): Promise<string[]> {
  const listing = await run(['dpkg-query', '--show', '-f', '${db:Status-Status} ${Package} ${Provides}\n']);
  const installed = listing.split('\n').filter((line) => line.startsWith('installed '));
  const names = new Set(installed.flatMap((line) => line.split(/[ ,]+/)));
  return packages.filter((name) => !names.has(name));
}

/** Installs those of the Debian packages that are missing. Other systems must bring their own. */
export async function debianPackages(...packages: string[]): Promise<void> {
  if (!has('apt-get') || (await missingOf(packages)).length === 0) return;
  await withLock('apt', async () => {
    const missing = await missingOf(packages);
    if (missing.length === 0) return;
    if (!has('root')) throw new Error(`This needs: sudo apt-get install ${missing.join(' ')}`);
    process.stderr.write(`Installing ${missing.join(', ')}\n`);
    const apt = ['apt-get', '--quiet', '--yes', '-o', 'DPkg::Lock::Timeout=600'];
    const env = { DEBIAN_FRONTEND: 'noninteractive' };
    await run([...apt, 'update'], { env });
    await run([...apt, 'install', '--no-install-recommends', '--no-remove', ...missing], { env });
  });
}

/** The folder of a package's files. It is for one that would start a service on this machine if it were installed. */
export async function unpackedPackage(name: string): Promise<string> {
  const folder = await cached(name, [fs.readFileSync('/etc/os-release')], async (cwd) => {
    await withLock('apt', () => run(['apt-get', '--quiet', '-o', 'DPkg::Lock::Timeout=600', 'update']));
    await run(['sh', '-ec', 'apt-get download $0; mv $0_*.deb $0.deb; dpkg-deb -x $0.deb .', name], { cwd });
  });
  const needs = await run(['dpkg-deb', '--field', `${folder}/${name}.deb`, 'Depends']);
  await debianPackages(...[...needs.matchAll(/(?:^|, )(lib[\w.+-]+)/g)].map(([, library]) => library!));
  return folder;
}
