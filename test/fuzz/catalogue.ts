/** Each file of targets/ is a target. Each file of findings/TARGET/ is an input, in hex, that once broke it. */
import fs from 'node:fs';
import path from 'node:path';
import type { Target } from './target.js';

const TARGETS = path.join(import.meta.dirname, 'targets');

export const targetNames = fs.readdirSync(TARGETS).map((file) => path.basename(file, '.ts'));

export const loadTarget = async (name: string): Promise<Target> =>
  (await import(`${TARGETS}/${name}.ts`)).target;

export const findingsFolder = (name: string) => path.join(import.meta.dirname, 'findings', name);

export function findingsOf(name: string): { file: string; input: Buffer }[] {
  const folder = findingsFolder(name);
  return (fs.existsSync(folder) ? fs.readdirSync(folder) : []).map((file) => ({
    file,
    input: Buffer.from(fs.readFileSync(path.join(folder, file), 'utf8').trim(), 'hex'),
  }));
}
