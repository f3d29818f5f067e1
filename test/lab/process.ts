import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { createInterface } from 'node:readline';
import { Inbox } from './wait.js';

export interface ProcessOptions {
  env?: Record<string, string | undefined>;
  cwd?: string;
}

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

/** Output kept from each pipe. A soak test's logs would otherwise fill the test's own memory. */
const KEPT_CHARACTERS = 8 << 20;

/** The kernel kills a child of this prefix when the test's process dies, however it dies. */
export const DIE_WITH_PARENT = ['setpriv', '--pdeathsig', 'KILL'];

export class Process {
  readonly child: ChildProcessWithoutNullStreams;
  readonly exited: Promise<Exit>;
  stdout = '';
  stderr = '';
  running = true;
  private readonly watchers = new Set<() => void>();

  constructor(
    readonly name: string,
    argv: string[],
    { env, cwd }: ProcessOptions = {},
  ) {
    const [file, ...args] = [...DIE_WITH_PARENT, ...argv];
    this.child = spawn(file!, args, { cwd, env: { ...process.env, ...env } });
    this.child.stdin.on('error', () => {}); // `exited` tells of a child that has gone
    for (const pipe of ['stdout', 'stderr'] as const) {
      this.child[pipe].setEncoding('utf8').on('data', (text: string) => {
        this[pipe] += text;
        if (this[pipe].length > 2 * KEPT_CHARACTERS) this[pipe] = this[pipe].slice(-KEPT_CHARACTERS);
        for (const look of this.watchers) look();
      });
    }
    this.child.on('error', (error) => (this.stderr += String(error)));
    this.exited = new Promise((resolve) => {
      this.child.on('close', (code, signal) => {
        this.running = false;
        resolve({ code, signal });
      });
    });
  }

  /** The program's own: the wrappers that put it in its host exec it. */
  get pid(): number {
    return this.child.pid!;
  }

  onLine(listener: (line: string) => void): void {
    createInterface({ input: this.child.stdout }).on('line', listener);
  }

  /** Resolves once stdout or stderr matches, and rejects if the program ends first. */
  async waitForOutput(pattern: RegExp, timeout?: number): Promise<RegExpExecArray> {
    const matches = new Inbox<RegExpExecArray>();
    const look = () => {
      const match = pattern.exec(this.stdout) ?? pattern.exec(this.stderr);
      if (match) matches.push(match);
    };
    this.watchers.add(look);
    look();
    void this.exited.then(({ code, signal }) => matches.end(new Error(`it ended with ${code ?? signal}`)));
    try {
      return await matches.take(`${pattern} from ${this.name}`, undefined, timeout);
    } catch (error) {
      throw new Error(`${String(error)}\n${this.tail()}`, { cause: error });
    } finally {
      this.watchers.delete(look);
    }
  }

  tail(): string {
    return `${this.stdout.slice(-3000)}${this.stderr.slice(-3000)}`;
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  /** Holds the program still until `work` has ended. */
  async whilePaused(work: () => Promise<unknown>): Promise<void> {
    this.signal('SIGSTOP');
    try {
      await work();
    } finally {
      this.signal('SIGCONT');
    }
  }

  /** Sends the signal, and SIGKILL if that has not ended the program within the grace period. */
  async stop(signal: NodeJS.Signals = 'SIGTERM', graceMs = 20_000): Promise<Exit> {
    this.signal(signal);
    const timer = setTimeout(() => this.signal('SIGKILL'), graceMs);
    if (this.child.exitCode === null && this.child.signalCode === null && this.running)
      await new Promise((resolve) => this.child.once('exit', resolve));
    clearTimeout(timer);
    // A grandchild may hold the pipes open for ever.
    const release = setTimeout(
      () => [this.child.stdout, this.child.stderr].forEach((p) => p.destroy()),
      1000,
    );
    return this.exited.finally(() => clearTimeout(release));
  }
}
