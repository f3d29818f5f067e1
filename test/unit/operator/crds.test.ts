import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { customResourceDefinitions } from '../../../crds/definitions.js';
import { generatedCrdFiles } from '../../../crds/generate.js';
import type { Schema } from '../../../crds/structural-schema.js';
import { CHECKOUT } from '../../tools/command.js';

function* undescribed({ properties = {}, items }: Schema, path: string): Generator<string> {
  if (items) yield* undescribed(items, `${path}[]`);
  for (const [name, field] of Object.entries(properties)) {
    if (!field.description) yield `${path}.${name}`;
    yield* undescribed(field, `${path}.${name}`);
  }
}

describe('the CRDs', () => {
  test.for(Object.entries(generatedCrdFiles()).map(([file, text]) => ({ file, text })))(
    '$file is not stale',
    ({ file, text }) => {
      expect(fs.readFileSync(`${CHECKOUT}/${file}`, 'utf8'), 'run `npm run generate`').toBe(text);
    },
  );

  test('describe every field', () => {
    const missing = customResourceDefinitions().flatMap(({ spec: { names, versions } }) => {
      const { spec, status } = versions[0]!.schema.openAPIV3Schema.properties!;
      return [...undescribed({ properties: { spec: spec!, status: status! } }, names.kind)];
    });
    expect(missing).toEqual([]);
  });
});
