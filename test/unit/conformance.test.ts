import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';

const PAGE = new URL('../conformance.md', import.meta.url);
const CITATION = /\[([^\]]+)\]\(([^)]+\.ts)\)/g;

const page = readFileSync(PAGE, 'utf8');

describe('test/conformance.md', () => {
  it('cites only tests that exist', () => {
    const citations = [...page.matchAll(CITATION)];
    const missing = citations.filter(([, title, path]) => {
      const source = readFileSync(new URL(path!, PAGE), 'utf8');
      return !["'", '"', '`'].some((quote) => source.includes(quote + title + quote));
    });
    expect(citations.length).toBeGreaterThan(0);
    expect(missing.map(([citation]) => citation)).toEqual([]);
  });

  it('gives every requirement a test or a reason', () => {
    const requirements = page.split('\n').filter((line) => /^\| \d/.test(line));
    const unanswered = requirements.filter((row) => !/\.ts\)|Differs:|Does not apply:/.test(row));
    expect(requirements.length).toBeGreaterThan(0);
    expect(unanswered).toEqual([]);
  });
});
