/** Drives Firefox over Marionette, its own protocol for tests: each message is JSON, after its length and a colon. */
import { type Host, Inbox, waitFor } from '../lab/index.js';
import { type Browser, START_TIMEOUT_MS } from './browser.js';

export const FIREFOX_FLAGS = ['--headless', '--marionette'];
const MARIONETTE_PORT = 2828;

type Reply = [type: number, id: number, error: { message: string } | null, result: { value: unknown }];

/** `host` has a network namespace, in which one Firefox has been started with `FIREFOX_FLAGS`. */
export async function driveFirefox(host: Host): Promise<Browser> {
  const socket = await waitFor('Firefox', () => host.connect('127.0.0.1', MARIONETTE_PORT), START_TIMEOUT_MS);
  const replies = new Inbox<Reply>();
  let unread = Buffer.alloc(0);
  socket.on('data', (bytes) => {
    unread = Buffer.concat([unread, bytes]);
    for (let colon; (colon = unread.indexOf(':')) > 0;) {
      const end = colon + 1 + Number(unread.toString('latin1', 0, colon));
      if (end > unread.length) return;
      replies.push(JSON.parse(unread.toString('utf8', colon + 1, end)));
      unread = unread.subarray(end);
    }
  });
  socket.on('error', () => {}).on('close', () => replies.end(new Error('Firefox has gone')));

  let commands = 0;
  async function call(command: string, parameters: object, timeout?: number): Promise<unknown> {
    const id = ++commands;
    const text = JSON.stringify([0, id, `WebDriver:${command}`, parameters]);
    socket.write(`${Buffer.byteLength(text)}:${text}`);
    const [, , error, result] = await replies.take(
      `Firefox's ${command}`,
      (reply) => reply[1] === id,
      timeout,
    );
    if (error) throw new Error(error.message);
    return result.value;
  }

  await call('NewSession', {}, START_TIMEOUT_MS);
  const evaluate = (expression: string) =>
    call('ExecuteScript', { script: `return ${expression}`, args: [] });
  return {
    evaluate,
    async visit(url) {
      await call('Navigate', { url });
      return String(await evaluate('document.body.textContent'));
    },
  };
}
