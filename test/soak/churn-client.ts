/** The process that churn.ts runs in the client's host. It reads a plan and prints a tally. */
import { readFileSync, writeSync } from 'node:fs';
import { json } from 'node:stream/consumers';
import fc from 'fast-check';
import type { ClientConnection } from '../../dataplane/http/request-stream.js';
import type { HttpVersion, RequestHead } from '../../dataplane/wire/http-message.js';
import { hostPort } from '../lab/network.js';
import type { ChurnPlan, Tally } from './churn.js';
import { built, PROHIBITED, tunnelKinds, type Attempt } from './tunnel-kinds.js';

const { connectHttp3 }: typeof import('../../dataplane/http/h3/client.js') = await built('http/h3/client');
const { connectTls }: typeof import('../../dataplane/http/tcp/tls-client.js') =
  await built('http/tcp/tls-client');

const CONNECTIONS_AT_ONCE = 6;
const TUNNELS_AT_ONCE = 10;
const RESEND_MS = 500;
const PATIENCE_MS = 30_000;
/** Of a run that abandons: the connections that idle out, and then those that vanish. */
const LINGERING = 6;

/** Each turn of this list has two HTTP/1.1 tunnels in every 21, since each costs a handshake. */
const SESSIONS: [HttpVersion, tunnels: number][] = [
  ['3', 55],
  ['2', 40],
  ...Array.from({ length: 10 }, (): [HttpVersion, number] => ['1.1', 1]),
];
const ENDINGS = ['ended', 'reset', 'left open'] as const;
type Ending = (typeof ENDINGS)[number];

const { proxy, targets, tunnels, seed, abandon } = (await json(process.stdin)) as ChurnPlan; // From churn.ts.
const ca = readFileSync(proxy.caFile, 'utf8');
const endings = fc.sample(fc.constantFrom(...ENDINGS), { seed, numRuns: tunnels, unbiased: true });
const tally: Tally = {};
const turns = { '3': seed, '2': seed, '1.1': seed };
let opened = 0;

const count = (...names: string[]) => names.forEach((name) => (tally[name] = (tally[name] ?? 0) + 1));

function connect(version: HttpVersion): Promise<ClientConnection> {
  const options = { remote: proxy, serverName: proxy.address, ca, signal: AbortSignal.timeout(PATIENCE_MS) };
  return version === '3' ? connectHttp3(options) : connectTls(version, options);
}

function complete(head: Attempt['head']): RequestHead {
  const fields = { 'proxy-authorization': `Bearer ${proxy.token}`, ...head.fields };
  return { authority: hostPort(proxy.address, proxy.port), ...head, fields };
}

/** Resolves once the tunnel has carried a packet and met its ending, with a promise of its close. */
function tunnel(connection: ClientConnection, ending: Ending): Promise<{ closed: Promise<void> }> {
  const kinds = Object.entries(tunnelKinds(targets, connection.version));
  const [kind, make] = kinds[turns[connection.version]++ % kinds.length]!;
  const { head, attach } = make();
  const request = complete(head);
  return new Promise((resolve, reject) => {
    const fail = (why: string) => reject(new Error(`${kind} over HTTP/${connection.version}: ${why}`));
    const deadline = setTimeout(fail, PATIENCE_MS, 'no echo');
    connection.request(request, {
      onError: (error) => fail(error.message),
      onResponse(stream, response) {
        if (response.status !== 200) return fail(`${response.status} ${response.fields['proxy-status']}`);
        let [echoed, onClose] = [false, () => {}];
        const closed = new Promise<void>((done) => (onClose = done));
        const onEcho = () => {
          if (echoed) return;
          echoed = true;
          clearTimeout(deadline);
          clearInterval(resend);
          if (ending === 'ended') stream.end();
          if (ending === 'reset') stream.abort('cancelled');
          count(kind, `HTTP/${connection.version}`);
          resolve({ closed });
        };
        const send = attach(stream, request, response, { onEcho, onClose });
        const resend = setInterval(send, RESEND_MS);
        send();
      },
    });
  });
}

const IGNORE = { onResponse() {}, onError() {} };

/** Opens tunnels on one connection, and closes it under those that are left. */
async function session(version: HttpVersion, size: number): Promise<void> {
  const mine = endings.slice(opened, (opened += size));
  const connection = await connect(version);
  const openSome = async () => {
    for (let ending; (ending = mine.pop());) {
      await tunnel(connection, ending);
      count(ending === 'left open' ? 'left until the connection closed' : ending);
    }
  };
  await Promise.all(Array.from({ length: TUNNELS_AT_ONCE }, openSome));
  if (version !== '1.1') {
    // Beside the tunnels that count: a refusal, and requests whose connection ends while they are admitted.
    connection.request(complete(PROHIBITED), IGNORE);
    for (const make of Object.values(tunnelKinds(targets, version)))
      connection.request(complete(make().head), IGNORE);
    await new Promise((resolve) => setImmediate(resolve));
  }
  connection.close();
}

/** Leaves tunnels open and silent on every HTTP version. Gives the promises of their closes. */
async function linger(fate: string): Promise<Promise<void>[]> {
  const closes = [];
  for (const [version, size] of SESSIONS.slice(0, LINGERING)) {
    const connection = await connect(version);
    for (let i = 0; i < size; i++) {
      closes.push((await tunnel(connection, 'left open')).closed);
      count(fate);
    }
  }
  return closes;
}

const idling = abandon ? await linger('left to the idle timeout') : [];
let next = 0;
await Promise.all(
  Array.from({ length: CONNECTIONS_AT_ONCE }, async () => {
    while (opened < tunnels) await session(...SESSIONS[next++ % SESSIONS.length]!);
  }),
);
if (abandon) {
  await Promise.all(idling);
  await linger('left by a client that vanished');
}
writeSync(1, JSON.stringify(tally));
// A QUIC client that is killed says nothing at all. One that exits first lets its last packets out.
if (abandon) process.kill(process.pid, 'SIGKILL');
setTimeout(() => process.exit(), 100);
