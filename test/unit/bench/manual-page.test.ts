import fs from 'node:fs';
import { expect, it } from 'vitest';
import { withSection } from '../../bench/manual-page.js';
import { CHECKOUT } from '../../tools/command.js';

const section = (name: string, body: string): string => `### Title (\`${name}\`)\n\n${body}`;
const page = (...sections: string[]): string =>
  ['# Page', '## Figures', 'How to read them.', ...sections, '## Method', section('a', 'prose')].join('\n\n');
const ORDER = ['a', 'b', 'c'];

it("replaces one scenario's tables and nothing else", () => {
  const before = page(section('a', 'old'), section('c', 'kept'));
  expect(withSection(before, section('a', 'new'), ORDER)).toBe(
    page(section('a', 'new'), section('c', 'kept')),
  );
});

it('adds a scenario in its place', () => {
  const [a, b, c] = [section('a', '1'), section('b', '2'), section('c', '3')];
  expect(withSection(page(a, c), b, ORDER)).toBe(page(a, b, c));
});

it('refuses a page with no place for figures, which the manual has', () => {
  expect(() => withSection('# Page\n', section('a', '1'), ORDER)).toThrow(/no heading "## Figures"/);
  const manual = fs.readFileSync(`${CHECKOUT}/docs/performance.md`, 'utf8');
  expect(withSection(manual, section('cpu', 'new'), ['cpu']).match(/^### .*\(`cpu`\)$/gm)).toHaveLength(1);
});
