/** Drives Chromium over its DevTools protocol. */
import { once } from 'node:events';
import { WebSocket } from 'ws';
import { type Host, Inbox, type Process } from '../lab/index.js';
import { type Browser, START_TIMEOUT_MS } from './browser.js';

/** Its sandbox does not start as root. The switch of features keeps an http:// URL from being tried as https://. */
export const CHROMIUM_FLAGS = [
  ...['--headless', '--no-sandbox', '--remote-debugging-port=0', '--user-data-dir=chromium'],
  '--disable-features=HttpsUpgrades',
];

interface Message {
  id?: number;
  method?: string;
  params?: any;
  result?: any;
  error?: { message: string };
}

/** `started` runs Chromium with `CHROMIUM_FLAGS`. `login` is what its user types when the proxy asks. */
export async function driveChromium(
  host: Host,
  started: Process,
  login: { username: string; password: string },
): Promise<Browser> {
  const [, url, port] = await started.waitForOutput(
    /listening on (ws:\/\/127\.0\.0\.1:(\d+)\S+)\n/,
    START_TIMEOUT_MS,
  );
  const tcp = await host.connect('127.0.0.1', Number(port));
  const socket = new WebSocket(url!, { createConnection: () => tcp });
  const messages = new Inbox<Message>();
  const page: { sessionId?: string } = {};
  let commands = 0;

  function send(method: string, params: object = {}): number {
    socket.send(JSON.stringify({ id: ++commands, ...page, method, params }));
    return commands;
  }

  async function call(method: string, params?: object): Promise<any> {
    const id = send(method, params);
    const { result, error } = await messages.take(`Chromium's ${method}`, (message) => message.id === id);
    if (error) throw new Error(error.message);
    return result;
  }

  socket.on('error', () => {}).on('close', () => messages.end(new Error('Chromium has gone')));
  socket.on('message', (data: Buffer) => {
    const message: Message = JSON.parse(data.toString());
    const requestId = message.params?.requestId;
    if (message.method === 'Fetch.requestPaused') send('Fetch.continueRequest', { requestId });
    else if (message.method === 'Fetch.authRequired') {
      send('Fetch.continueWithAuth', {
        requestId,
        authChallengeResponse: { response: 'ProvideCredentials', ...login },
      });
    } else messages.push(message);
  });
  await once(socket, 'open');
  const { targetId } = await call('Target.createTarget', { url: 'about:blank' });
  page.sessionId = (await call('Target.attachToTarget', { targetId, flatten: true })).sessionId;
  await call('Page.enable');
  await call('Page.setLifecycleEventsEnabled', { enabled: true });
  await call('Fetch.enable', { handleAuthRequests: true });

  async function evaluate(expression: string): Promise<unknown> {
    const { result, exceptionDetails } = await call('Runtime.evaluate', {
      expression,
      awaitPromise: true,
      returnByValue: true,
    });
    if (exceptionDetails) throw new Error(result.description ?? exceptionDetails.text);
    return result.value;
  }

  return {
    evaluate,
    async visit(address) {
      const { errorText, loaderId } = await call('Page.navigate', { url: address });
      if (errorText) throw new Error(errorText);
      await messages.take(
        'the page',
        ({ params }) => params?.name === 'load' && params.loaderId === loaderId,
      );
      // Chromium remembers the login now, and interception would stall uploads.
      await call('Fetch.disable');
      return String(await evaluate('document.body.textContent'));
    },
  };
}
