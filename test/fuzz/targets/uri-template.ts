/** An input is a template and a path, with a line feed between them. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import {
  parseUriTemplate,
  PathTemplate,
  WELL_KNOWN_TEMPLATES,
} from '../../../dataplane/wire/uri-template.js';
import { type Target, unlessMalformed } from '../target.js';

const TEMPLATES = [
  ...Object.values(WELL_KNOWN_TEMPLATES),
  '/masque?h={target_host}&p={target_port}',
  '/masque{?target_host,target_port}',
  '/ip?user=bob{&target,ipproto}',
  '/{target_host}:{target_port}',
  '/{user}-{target_host,target_port}.x',
];
const value = fc.oneof(fc.constantFrom('*', '443', '2001:db8::1', '192.0.2.0/24', 'a-b.test'), fc.string());

export const target: Target = {
  inputs: fc.tuple(fc.constantFrom(...TEMPLATES), value, value).map(([template, a, b]) => {
    const path = new PathTemplate(template, 'ip').expand({
      target_host: a,
      target_port: b,
      target: a,
      ipproto: b,
      user: 'u',
    });
    return Buffer.from(`https://a${template}\n${path}`);
  }),
  check(input) {
    const [text = '', path = ''] = input.toString('latin1').split('\n');
    let template;
    try {
      template = parseUriTemplate(text, 'ip').path;
    } catch (error) {
      assert(error instanceof RangeError && error.message.startsWith('the URI template'), error as Error);
      return 'bad template';
    }
    const variables = unlessMalformed(() => template.match(path));
    if (!variables) return 'no match';
    assert(Object.keys(variables).every((name) => template.variables.includes(name)));

    // No value can break out of its place: the path keeps its segments and stays ASCII.
    const expanded = template.expand(variables);
    assert.match(expanded, /^\/[!-~]*$/);
    assert.equal(expanded.split('/').length, template.text.split('/').length);
    return 'matched';
  },
};
