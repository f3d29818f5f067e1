import type { Process } from './process.js';
import { Inbox } from './wait.js';

/**
 * A program that is steered by JSON lines. It answers `{id, op, ...}` with `{id, result}` or
 * `{id, error}`; any other line is an event. Bytes travel in hexadecimal.
 */
export class Scripted<Event extends object = never> {
  readonly events = new Inbox<Event>();
  /** Replace it to send events elsewhere. */
  onEvent = (event: Event): void => this.events.push(event);
  private readonly replies = new Inbox<{ id: number; result?: any; error?: string }>();
  private calls = 0;

  constructor(readonly process: Process) {
    process.onLine((line) => {
      const message = JSON.parse(line);
      if ('id' in message) this.replies.push(message);
      else this.onEvent(message);
    });
    void process.exited.then(({ code, signal }) => {
      const error = new Error(`${process.name} ended with ${code ?? signal}: ${process.stderr.slice(-2000)}`);
      this.events.end(error);
      this.replies.end(error);
    });
  }

  async call<Result = void>(op: string, args: object = {}, timeout = 60_000): Promise<Result> {
    const id = ++this.calls;
    const line = JSON.stringify({ ...args, id, op }, function (this: any, key, value) {
      return Buffer.isBuffer(this[key]) ? this[key].toString('hex') : value;
    });
    this.process.child.stdin.write(`${line}\n`);
    const what = `${this.process.name} ${op}`;
    const reply = await this.replies.take(what, (candidate) => candidate.id === id, timeout);
    if (reply.error !== undefined) throw new Error(`${what}: ${reply.error}`);
    return reply.result;
  }
}
