import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { generatedFiles } from '../../scripts/generated-files.js';

it.each(Object.entries(generatedFiles()))('%s is what its source gives', (path, contents) => {
  const committed = readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
  expect(committed === contents, `${path} is stale: run \`npm run generate\`.`).toBe(true);
});
