/** The first release, built from this repository's history by its own scripts, for tests of upgrades. */
import fs from 'node:fs';
import { cached } from '../tools/cache.js';
import { run } from '../tools/command.js';
import { builtCommit } from '../tools/earlier-commit.js';

const COMMIT = '82554e3';
export const RELEASE_IMAGE = { repository: 'localhost/masque-operator', tag: COMMIT };

/** Runs in the release's tree. Under its own tag, the image leaves that of the checkout alone. */
const BUILD_IMAGE = `
  import { buildImage, IMAGE } from './test/cluster/image.ts';
  IMAGE.tag = '${RELEASE_IMAGE.tag}';
  await buildImage(process.env.ARCHIVE);`;

export interface Release {
  chart: string;
  /** A docker-archive of RELEASE_IMAGE. */
  image: string;
  /** Holds its `masque` and `kubectl-masque`. */
  bin: string;
}

export async function buildRelease(): Promise<Release> {
  const cwd = await builtCommit(COMMIT);
  const folder = await cached('release', [cwd, BUILD_IMAGE], async (folder) => {
    const env = { ARCHIVE: `${folder}/image.tar` };
    await run([process.execPath, '--import=tsx', '--input-type=module', '--eval', BUILD_IMAGE], { cwd, env });
    const programs: Record<string, string> = JSON.parse(fs.readFileSync(`${cwd}/package.json`, 'utf8')).bin;
    fs.mkdirSync(`${folder}/bin`);
    for (const [name, file] of Object.entries(programs))
      fs.symlinkSync(`${cwd}/${file}`, `${folder}/bin/${name}`);
  });
  return { chart: `${cwd}/charts/masque-operator`, image: `${folder}/image.tar`, bin: `${folder}/bin` };
}
