import { describe, expect, it } from 'vitest';
import { parseDocuments } from '../../../../dataplane/proxy/control/config/documents.js';

const parse = (text: string) => parseDocuments({ name: 'm', bytes: Buffer.from(text) });

describe('documents', () => {
  it.each([
    ['YAML', 'data:\n  ann: a\n  bob: b\n  ann: c\n'],
    ['JSON', '{"data": {\n"ann": "a:\\":",\n"bob": "b",\n"ann": "c"}}'],
    ['JSON with an escape', '{"data": {\n"ann": "a",\n"bob": "b",\n"\\u0061nn": "c"}}'],
  ])('refuse a key that comes twice in %s', (_, text) => {
    expect(() => parse(text)).toThrow('m:4: Map keys must be unique');
  });

  it('know the line of a field in JSON', () => {
    const value = { spec: { port: 1, hosts: ['a:b', 'c"d:'] } };
    const [pretty] = parse(JSON.stringify(value, null, 2));
    expect([pretty!.value, pretty!.where(['spec', 'hosts', 1])]).toEqual([value, 'm:6']);
    expect(parse(`${JSON.stringify(value)}\n`)[0]!.where(['spec', 'port'])).toBe('m:1');
  });

  it('take an alias only after its anchor', () => {
    expect(parse('a: &one [1]\nb: *one')[0]!.value).toEqual({ a: [1], b: [1] });
    expect(() => parse('b: *one\na: &one [1]')).toThrow('m:1: no anchor');
  });

  it('read a Secret of 40,000 tokens whole', () => {
    const data = Object.fromEntries(Array.from({ length: 40_000 }, (_, i) => [`user-${i}`, `token-${i}`]));
    expect(parse(JSON.stringify({ data }))[0]!.value).toEqual({ data });
  });
});
