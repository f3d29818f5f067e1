/** Puts a scenario's tables into the text of docs/performance.md. */

const scenarioOf = (section: string): string | undefined => /^### .*\(`([\w-]+)`\)$/m.exec(section)?.[1];

/** Replaces the scenario's section under "Figures", or adds it. The sections are kept in `order`. */
export function withSection(page: string, section: string, order: string[]): string {
  const chapters = page.split(/^(?=## )/m);
  const figures = chapters.findIndex((chapter) => chapter.startsWith('## Figures\n'));
  if (figures < 0) throw new Error('The page has no heading "## Figures" to put the tables under.');
  const [introduction, ...sections] = chapters[figures]!.split(/^(?=### )/m);
  const rank = (text: string): number => {
    const index = order.indexOf(scenarioOf(text) ?? '');
    return index < 0 ? order.length : index;
  };
  const others = sections.filter((text) => scenarioOf(text) !== scenarioOf(section));
  const sorted = [...others, `${section}\n\n`].toSorted((a, b) => rank(a) - rank(b));
  return chapters.with(figures, [introduction, ...sorted].join('')).join('');
}
