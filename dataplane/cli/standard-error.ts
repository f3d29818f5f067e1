import { printable } from '../base/terminal-text.js';
import type { Reporter } from '../client/settings.js';

function writeLine(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

/** Events and failures go to standard error, which leaves standard output to a command's result. */
export const standardError: Reporter = {
  event: writeLine,
  failure({ message, advice }) {
    writeLine(`${message}.`);
    writeLine(`  ${advice}`);
  },
};
