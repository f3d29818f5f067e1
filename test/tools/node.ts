import { cached } from './cache.js';
import { run } from './command.js';

/** The floor of `engines` in package.json. */
export const OLDEST_NODE = '20.19.0';
/** Of the same major version as the Dockerfile's base. */
export const IMAGE_NODE = '24.24.0';

/** The folder that holds this release's `node`, from the npm registry. */
export async function nodeRelease(version: string): Promise<string> {
  const name = `node-linux-${process.arch}`;
  const prefix = await cached(`node-${version}`, [name], (folder) =>
    run(['npm', 'install', '--prefix', folder, '--no-save', '--ignore-scripts', `${name}@${version}`]),
  );
  return `${prefix}/node_modules/${name}/bin`;
}
