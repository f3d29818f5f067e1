/** Our header coding against three other implementations, in both directions. */
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { encodeHeaderBlock, HeaderBlockDecoder } from '../../dataplane/http/h2/hpack.js';
import type { FieldLine } from '../../dataplane/http/header-coding/field-line.js';
import { decodeFieldSection, encodeFieldSection } from '../../dataplane/http/header-coding/field-section.js';
import { STATIC_TABLE } from '../../dataplane/http/header-coding/static-table.js';
import { anyFieldLines } from '../fuzz/field-lines.js';
import { pythonProgram, quicGoProgram } from '../peers/index.js';
import { CHECKOUT, run } from '../tools/command.js';
import { canRun } from '../tools/guard.js';

const HEADS: FieldLine[][] = [
  ...STATIC_TABLE.map(([name, value]): FieldLine[] => [
    [name, value],
    [name, 'other'],
  ]),
  // Every code of the Huffman table, among enough short ones that an encoder chooses it.
  ...Array.from({ length: 256 }, (_, byte): FieldLine[] => [
    ['x', `eeeeeeeeeeee${String.fromCharCode(byte)}e`],
  ]),
  ...fc.sample(anyFieldLines, { seed: 1, numRuns: 300 }).map((lines) => lines.filter(([name]) => name)),
].filter((lines) => lines.length > 0);

const recode = (heads: string[][][], from: BufferEncoding, to: BufferEncoding) =>
  heads.map((lines) => lines.map((line) => line.map((text) => Buffer.from(text, from).toString(to))));

async function exchange(command: string[], heads: FieldLine[][], ours: Buffer[]) {
  const input = JSON.stringify({
    lines: recode(heads, 'latin1', 'hex'),
    sections: ours.map((bytes) => bytes.toString('hex')),
  });
  const { lines, sections } = JSON.parse(await run(command, { input }));
  return {
    decoded: recode(lines, 'hex', 'latin1'),
    encoded: sections.map((text: string) => Buffer.from(text, 'hex')),
  };
}

const python = async (coding: string) => [
  await pythonProgram('python'),
  `${CHECKOUT}/test/peers/python/header_codec.py`,
  coding,
];

describe.runIf(canRun('header coding beside peers', 'go', 'python3'))('header coding', () => {
  it.each([
    ['quic-go/qpack', async () => [await quicGoProgram('qpack-codec')]],
    ['pylsqpack', () => python('qpack')],
  ])('QPACK agrees with %s', async (_, command) => {
    const { decoded, encoded } = await exchange(await command(), HEADS, HEADS.map(encodeFieldSection));
    expect(decoded).toEqual(HEADS);
    expect(encoded.map((section: Buffer) => decodeFieldSection(section, Infinity))).toEqual(HEADS);
  });

  it("HPACK agrees with hyper's hpack, through the evictions of one dynamic table", async () => {
    const decoder = new HeaderBlockDecoder();
    const staticTable = Array.from({ length: 61 }, (_, i) => Buffer.of(0x81 + i));
    const { decoded, encoded } = await exchange(await python('hpack'), HEADS, [
      ...staticTable,
      ...HEADS.map(encodeHeaderBlock),
    ]);
    expect(decoded).toEqual([...staticTable.map((block) => decoder.decode(block, Infinity)), ...HEADS]);
    expect(encoded.map((block: Buffer) => decoder.decode(block, Infinity))).toEqual(HEADS);
  });
});
