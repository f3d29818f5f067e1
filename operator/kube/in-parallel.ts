/** Visits every item, `width` at a time. One that fails stops no other; the first failure is thrown at the end. */
export async function inParallel<Item>(
  items: Iterable<Item>,
  width: number,
  visit: (item: Item) => Promise<void>,
): Promise<void> {
  const remaining = [...items].values();
  const failures: unknown[] = [];
  const lane = async (): Promise<void> => {
    for (const item of remaining) await visit(item).catch((error: unknown) => failures.push(error));
  };
  await Promise.all(Array.from({ length: width }, lane));
  if (failures.length > 0) throw failures[0];
}
