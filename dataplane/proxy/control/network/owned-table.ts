/**
 * An nftables table that cannot outlive the proxy. With `flags owner` the kernel deletes a table when the
 * socket that made it closes, and lets nobody else change or flush it. That socket belongs to an `nft` child,
 * which exits when its input ends: so also when the proxy is killed.
 */
import { spawn, type ChildProcessByStdio } from 'node:child_process';
import type { Readable, Writable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { failedWith } from '../../../io/netlink.js';
import { COMMAND_TIMEOUT_MS, commandEnvironment, notInstalled } from './command.js';

/**
 * nft says nothing when a command succeeds, and runs its commands in order. So each is followed by a question
 * that needs no kernel and always has an answer, which marks the end.
 */
const END_QUESTION = 'describe meta mark';
const END_ANSWER = 'datatype mark';

class NftShell {
  readonly exited: Promise<void>;
  private readonly child: ChildProcessByStdio<Writable, Readable, Readable>;
  private output = '';
  private errors = '';
  private failure?: Error;
  private waiting?: () => void;

  constructor() {
    // Detached, so that a Ctrl-C at the terminal leaves the rules in place while the proxy drains.
    this.child = spawn('nft', ['--interactive'], {
      stdio: ['pipe', 'pipe', 'pipe'],
      env: commandEnvironment(),
      detached: true,
    });
    this.exited = new Promise((resolve) => {
      const fail = (failure: Error): void => {
        this.failure ??= failure;
        this.waiting?.();
        resolve();
      };
      this.child.on('error', (error) => fail(failedWith(error, 'ENOENT') ? notInstalled('nft') : error));
      this.child.on('close', (code, signal) =>
        fail(new Error(`nft exited: ${this.errors.trim() || (signal ?? `status ${code}`)}`)),
      );
    });
    this.child.stdin?.on('error', () => undefined); // 'close' reports it.
    this.child.stderr?.setEncoding('utf8').on('data', (text: string) => (this.errors += text));
    this.child.stdout?.setEncoding('utf8').on('data', (text: string) => {
      this.output += text;
      this.waiting?.();
    });
  }

  /** The commands are one transaction. Calls do not overlap. */
  async run(...commands: string[]): Promise<void> {
    this.output = '';
    this.child.stdin?.write(`${commands.join('; ')}\n${END_QUESTION}\n`);
    const timer = setTimeout(() => this.child.kill('SIGKILL'), COMMAND_TIMEOUT_MS);
    while (!this.failure && !this.output.includes(END_ANSWER)) {
      await new Promise<void>((resolve) => (this.waiting = resolve));
    }
    clearTimeout(timer);
    if (this.failure) throw this.failure;
    // An error is written before the answer, but to stderr. Two turns of the event loop ensure that it is
    // read.
    await nextTurn();
    await nextTurn();
    const [complaint] = this.errors.trim().split('\n');
    this.errors = '';
    if (complaint) throw new Error(`nft: ${complaint}`);
  }

  end(): Promise<void> {
    this.child.stdin?.end();
    return this.exited;
  }
}

export class OwnedTable {
  private shell?: NftShell;
  private applied?: string;

  /** `onLost` is called if the child dies, which takes the rules with it. */
  constructor(
    private readonly name: string,
    private readonly onLost: () => void,
  ) {}

  /** Replaces the table's rules at one stroke. Calls do not overlap. */
  async apply(commands: readonly string[]): Promise<void> {
    const shell = this.shell ?? (await this.create());
    const text = commands.join('; ');
    if (text === this.applied) return;
    await shell.run(`flush table inet ${this.name}`, text);
    this.applied = text;
  }

  async remove(): Promise<void> {
    const { shell } = this;
    this.shell = undefined;
    // If this fails the child has gone, and the table with it.
    await shell?.run(`delete table inet ${this.name}`).catch(() => undefined);
    await shell?.end();
  }

  private async create(): Promise<NftShell> {
    const table = `table inet ${this.name}`;
    const shell = new NftShell();
    try {
      // Before Linux 5.12 a table has no owner, and a proxy that is killed leaves it behind.
      await shell.run(`add ${table}`, `delete ${table}`);
      await shell.run(`add ${table} { flags owner; }`).catch(() => shell.run(`add ${table}`));
    } catch (error) {
      await shell.end();
      throw error;
    }
    this.shell = shell;
    this.applied = undefined;
    void shell.exited.then(() => {
      if (this.shell !== shell) return;
      this.shell = undefined;
      this.onLost();
    });
    return shell;
  }
}
