import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url)).replace(/\/$/, '');

export interface CommandOptions {
  cwd?: string;
  /** Added to this process's environment. */
  env?: NodeJS.ProcessEnv;
  input?: string;
  timeout?: number;
}

export interface Outcome {
  /** Null when a signal or the timeout ended the command. */
  status: number | null;
  stdout: string;
  stderr: string;
}

/** Runs a command to its end, without a shell, whatever its exit status. */
export function attempt([program, ...args]: string[], options: CommandOptions = {}): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    const { cwd, timeout } = options;
    const child = spawn(program!, args, { cwd, timeout, env: { ...process.env, ...options.env } });
    let [stdout, stderr] = ['', ''];
    child.stdout.setEncoding('utf8').on('data', (text) => (stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text) => (stderr += text));
    // A command that does not read its input closes the pipe early; its status tells the rest.
    child.stdin.on('error', () => {}).end(options.input);
    child.on('error', reject).on('close', (status) => resolve({ status, stdout, stderr }));
  });
}

/** Runs a command and gives its standard output. A failure is an error with the end of what it printed. */
export async function run(command: string[], options?: CommandOptions): Promise<string> {
  const { status, stdout, stderr } = await attempt(command, options);
  if (status === 0) return stdout;
  const printed = `${stdout.slice(-4000)}${stderr.slice(-4000)}`;
  throw new Error(`${command.join(' ')} ended with status ${status}:\n${printed}`);
}
