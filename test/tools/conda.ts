import { run } from './command.js';

/** Installs a package from conda-forge, such as `curl=8.23`, under `prefix`. It needs `micromamba`. */
export async function condaEnvironment(prefix: string, wanted: string): Promise<void> {
  await run(['micromamba', 'create', '--yes', '--quiet', '--prefix', prefix, '-c', 'conda-forge', wanted]);
}
