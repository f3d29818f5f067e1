/** `npm run generate`. */
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { generatedFiles } from './generated-files.js';

for (const [path, contents] of Object.entries(generatedFiles())) {
  const file = new URL(`../${path}`, import.meta.url);
  if (existsSync(file) && readFileSync(file, 'utf8') === contents) continue;
  mkdirSync(new URL('.', file), { recursive: true });
  writeFileSync(file, contents);
  console.log(`Wrote ${path}`);
}
