import { setImmediate as nextTurn } from 'node:timers/promises';

/** How long a large job may keep a thread from its packets and requests. */
const SLICE_MS = 1;

/** Visits each item, and lets the event loop turn after each slice. The first slice runs at once. */
export async function inSlices<T>(
  items: Iterable<T>,
  visit: (item: T) => Promise<void> | void,
): Promise<void> {
  let deadline = performance.now() + SLICE_MS;
  for (const item of items) {
    const visiting = visit(item);
    if (visiting) await visiting;
    if (performance.now() < deadline) continue;
    await nextTurn();
    deadline = performance.now() + SLICE_MS;
  }
}
