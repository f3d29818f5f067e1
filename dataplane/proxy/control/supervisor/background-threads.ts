/** V8 compiles and collects on four threads of its own. Where they share a core with a worker, they would take four fifths of it. */
import fs from 'node:fs';
import os from 'node:os';

/** Together they then get about a third of what one worker does. */
const NICENESS = 11;
const MOST_NICENESS = 19;

/** Linux keeps a priority for each thread. A Node that does not name its threads is left as it is. */
export function demoteBackgroundThreads(): void {
  const priority = Math.min(os.getPriority() + NICENESS, MOST_NICENESS);
  for (const thread of fs.readdirSync('/proc/self/task')) {
    try {
      if (fs.readFileSync(`/proc/self/task/${thread}/comm`, 'latin1') === 'V8Worker\n')
        os.setPriority(Number(thread), priority);
    } catch {
      // The thread has ended, or a sandbox forbids the change. That costs only some delay.
    }
  }
}
