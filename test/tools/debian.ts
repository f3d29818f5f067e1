import { withLock } from './cache.js';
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
