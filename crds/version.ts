import fs from 'node:fs';

/** package.json is one folder further up from the built file than from its source. */
const manifest = ['../package.json', '../../package.json']
  .map((file) => new URL(file, import.meta.url))
  .find(fs.existsSync)!;

export const VERSION: string = JSON.parse(fs.readFileSync(manifest, 'utf8')).version;
