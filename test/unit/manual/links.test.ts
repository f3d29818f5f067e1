import { existsSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { anchorsOf, linksOf, markdownIn } from '../../manual/pages.js';
import { CHECKOUT } from '../../tools/command.js';

/** Not all of `dataplane/`, which holds Cargo's build folder. */
const FOLDERS = ['.', 'docs', 'test', 'dataplane/http', 'dataplane/proxy', 'operator'];

describe('the manual', () => {
  it.each(FOLDERS.flatMap(markdownIn))('has links and anchors that resolve, in %s', (page) => {
    const broken = linksOf(page).filter(
      ({ file, anchor }) =>
        !existsSync(`${CHECKOUT}/${file}`) || (anchor && !anchorsOf(file).includes(anchor)),
    );
    expect(broken).toEqual([]);
  });

  it('has every page in its index', () => {
    const listed = ['docs/README.md', ...linksOf('docs/README.md').map(({ file }) => file)];
    expect(markdownIn('docs').filter((page) => !listed.includes(page))).toEqual([]);
  });
});
