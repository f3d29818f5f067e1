import fs from 'node:fs';

/** package.json is one folder further up from the built file than from its source. */
const manifest = ['../..', '../../..']
  .map((folder) => new URL(`${folder}/package.json`, import.meta.url))
  .find(fs.existsSync)!;

export const VERSION: string = JSON.parse(fs.readFileSync(manifest, 'utf8')).version;
