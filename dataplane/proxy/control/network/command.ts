/** Runs the firewall's programs without a shell, and without holding up the event loop. */
import { execFile } from 'node:child_process';

export const COMMAND_TIMEOUT_MS = 20_000;
/** A large cluster's firewall is listed whole. */
const MAX_OUTPUT = 64 << 20;

const PACKAGES: Record<string, string> = { nft: 'nftables' };

/** Errors in English, sbin on the path of any user, and no home for nft to keep a history in. */
export function commandEnvironment(): NodeJS.ProcessEnv {
  return { PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C', HOME: '/dev/null' };
}

export function notInstalled(program: string): Error {
  return new Error(`${program} was not found: install ${PACKAGES[program] ?? program}`);
}

/** Resolves to its output, or rejects with the command and what it said. */
export function runCommand(program: string, args: readonly string[], input = ''): Promise<string> {
  const options = { env: commandEnvironment(), timeout: COMMAND_TIMEOUT_MS, maxBuffer: MAX_OUTPUT };
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) resolve(stdout);
      else if (error.code === 'ENOENT') reject(notInstalled(program));
      else reject(new Error(`${program} ${args.join(' ')}: ${stderr.trim() || error.message}`));
    });
    // A program that exits unread breaks the pipe, and its exit status says why.
    child.stdin?.on('error', () => undefined).end(input);
  });
}
