import fs from 'node:fs';
import path from 'node:path';
import { cached } from './cache.js';
import { CHECKOUT, run } from './command.js';

/**
 * Makes a virtual environment from a requirements file, absolute or relative to the checkout, and
 * gives its `bin` folder.
 */
export async function pythonEnvironment(requirements: string): Promise<string> {
  const file = path.resolve(CHECKOUT, requirements);
  const inputs = [fs.readFileSync(file), await run(['python3', '--version'])];
  const environment = await cached(`python-${path.basename(path.dirname(file))}`, inputs, async (folder) => {
    await run(['python3', '-m', 'venv', folder]);
    await run([`${folder}/bin/pip`, 'install', '--quiet', '--disable-pip-version-check', '-r', file]);
  });
  return `${environment}/bin`;
}
