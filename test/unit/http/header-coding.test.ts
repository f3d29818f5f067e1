import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { encodeHeaderBlock, HeaderBlockDecoder } from '../../../dataplane/http/h2/hpack.js';
import type { FieldLine } from '../../../dataplane/http/header-coding/field-line.js';
import {
  decodeFieldSection,
  encodeFieldSection,
  FieldSectionTooLargeError,
} from '../../../dataplane/http/header-coding/field-section.js';
import { decodeHuffman, huffmanLength, writeHuffman } from '../../../dataplane/http/header-coding/huffman.js';
import { readRequestHead, readResponseHead, requestLines } from '../../../dataplane/http/message-head.js';
import { MalformedError } from '../../../dataplane/wire/malformed.js';
import { anyFieldLines, CONNECT_UDP } from '../../fuzz/field-lines.js';
import { someBytes } from '../../fuzz/target.js';

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');

describe('the Huffman code', () => {
  it('decodes whatever it encodes', () => {
    fc.assert(
      fc.property(someBytes(300), (bytes) => {
        const [coded, text] = [[], bytes.toString('latin1')];
        writeHuffman(coded, text);
        return coded.length === huffmanLength(text) && decodeHuffman(Buffer.from(coded)) === text;
      }),
      { seed: 1 },
    );
  });

  it('decodes a long string between two short ones', () => {
    for (const text of ['before', 'eyJhbGciOi'.repeat(1000), 'after']) {
      const coded = [];
      writeHuffman(coded, text);
      expect(decodeHuffman(Buffer.from(coded))).toBe(text);
    }
  });

  it.each([
    ['EOS', 'ffffffff'],
    ['a whole byte of padding', '1fff'],
    ['padding of zeros', '18'],
  ])('refuses %s', (_, bytes) => {
    expect(() => decodeHuffman(hex(bytes))).toThrow(MalformedError);
  });
});

describe('QPACK', () => {
  it('decodes the example of RFC 9204 appendix B.1', () => {
    expect(decodeFieldSection(hex('0000 510b 2f69 6e64 6578 2e68 746d 6c'), 100)).toEqual([
      [':path', '/index.html'],
    ]);
  });

  it('decodes whatever it encodes', () => {
    fc.assert(
      fc.property(
        anyFieldLines,
        (lines) => void expect(decodeFieldSection(encodeFieldSection(lines), Infinity)).toEqual(lines),
      ),
      { seed: 1 },
    );
  });

  it('takes a section at the size limit, and not one byte more', () => {
    const section = encodeFieldSection([['a', 'b'.repeat(67)]]);
    expect(decodeFieldSection(section, 100)).toHaveLength(1);
    expect(() => decodeFieldSection(section, 99)).toThrow(FieldSectionTooLargeError);
  });

  it('marks credentials as never to be indexed', () => {
    expect(encodeFieldSection([['authorization', 'x']])[2]! & 0xf0).toBe(0x70);
    expect(encodeFieldSection([['proxy-authorization', 'x']])[2]! & 0xf0).toBe(0x30);
  });

  it.each([
    ['0100', 'dynamic table'],
    ['0000 80', 'dynamic table'],
    ['0000 4000', 'dynamic table'],
    ['0000 10', 'dynamic table'],
    ['0080', 'negative Base'],
    ['0000 ff24', 'no entry 99'],
    ['0000 ff ffffffffffffffffff01', 'too long'],
    ['0000 51 7fffffffff0f', 'cut short'],
    ['00', 'cut short'],
  ])('refuses %s', (bytes, message) => {
    expect(() => decodeFieldSection(hex(bytes), 100)).toThrow(message);
  });
});

describe('HPACK', () => {
  it('decodes the requests of RFC 7541 appendix C.4', () => {
    const decoder = new HeaderBlockDecoder();
    const decode = (bytes: string) => decoder.decode(hex(bytes), 1000)!.map((line) => line.join(' '));
    const first = [':method GET', ':scheme http', ':path /', ':authority www.example.com'];
    expect(decode('8286 8441 8cf1 e3c2 e5f2 3a6b a0ab 90f4 ff')).toEqual(first);
    expect(decode('8286 84be 5886 a8eb 1064 9cbf')).toEqual([...first, 'cache-control no-cache']);
    expect(decode('8287 85bf 4088 25a8 49e9 5ba9 7d7f 8925 a849 e95b b8e8 b4bf').slice(2)).toEqual([
      ':path /index.html',
      ':authority www.example.com',
      'custom-key custom-value',
    ]);
  });

  it('decodes whatever it encodes', () => {
    fc.assert(
      fc.property(
        anyFieldLines,
        (lines) =>
          void expect(new HeaderBlockDecoder().decode(encodeHeaderBlock(lines), Infinity)).toEqual(lines),
      ),
      { seed: 1 },
    );
  });

  it('keeps its table in step through a block that is too large', () => {
    const decoder = new HeaderBlockDecoder();
    expect(decoder.decode(hex(`4001 6101 62 ${'be'.repeat(1000)} 4001 6301 64`), 100)).toBeUndefined();
    expect(decoder.decode(hex('bebf'), 100)).toEqual([
      ['c', 'd'],
      ['a', 'b'],
    ]);
  });

  it.each([
    ['80', 'no entry 0'],
    ['3f03 4001 6101 62 4001 6301 64 bf', 'no entry 63'],
    ['3fe2 1f', 'too large'],
    ['8220', 'follows a field'],
  ])('refuses %s', (bytes, message) => {
    expect(() => new HeaderBlockDecoder().decode(hex(bytes), 1000)).toThrow(message);
  });
});

describe('message heads', () => {
  it('joins repeated fields, and gives the lines back', () => {
    const head = readRequestHead([
      ...CONNECT_UDP,
      ['priority', 'u=1'],
      ['__proto__', 'x'],
      ['priority', 'i'],
    ]);
    expect(requestLines(head)).toEqual([...CONNECT_UDP, ['priority', 'u=1, i'], ['__proto__', 'x']]);
  });

  it('prefers :authority to Host, and does with either', () => {
    expect(readRequestHead([...CONNECT_UDP, ['host', 'b']]).authority).toBe('a');
    expect(
      readRequestHead([
        [':method', 'CONNECT'],
        ['host', 'b:1'],
      ]).authority,
    ).toBe('b:1');
  });

  it.each<[string, FieldLine[]]>([
    ['no method', CONNECT_UDP.slice(1)],
    ['no path', CONNECT_UDP.slice(0, -1)],
    [':protocol with GET', [[':method', 'GET'], ...CONNECT_UDP.slice(1)]],
    ['a path on a plain CONNECT', CONNECT_UDP.filter(([name]) => name !== ':protocol')],
    ['a repeated pseudo-header', [...CONNECT_UDP, [':path', '/']]],
    ['a late pseudo-header', [['a', 'b'], ...CONNECT_UDP]],
    ['a status', [...CONNECT_UDP, [':status', '200']]],
    ['upper case', [...CONNECT_UDP, ['Priority', 'i']]],
    ['a line feed', [...CONNECT_UDP, ['a', 'b\nc: d']]],
    ['a field of HTTP/1.1', [...CONNECT_UDP, ['connection', 'close']]],
  ])('refuses a request with %s', (_, lines) => {
    expect(() => readRequestHead(lines)).toThrow(MalformedError);
  });

  it('refuses a response without a status of three digits', () => {
    expect(readResponseHead([[':status', '200']]).status).toBe(200);
    for (const status of ['', '2000', '2e2'])
      expect(() => readResponseHead([[':status', status]])).toThrow(MalformedError);
  });
});
