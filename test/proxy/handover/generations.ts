/** Successive `masque serve` processes on one port and one state folder, with clients that keep coming. */
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import {
  type Endpoint,
  type Host,
  hostPort,
  type Process,
  type ProxyEndpoint,
  type RunningProxy,
  waitFor,
} from '../../lab/index.js';
import type { ScriptedClient, Stream } from '../../peers/index.js';
import { tcpRequest } from '../../peers/wire.js';

export const HANDOVER = { rollout: { strategy: 'Handover' as const }, workers: 2, drainTimeout: '1h' };

export const says = (process: Process, message: string) =>
  process.waitForOutput(new RegExp(`"msg":"${message}"`), 60_000);

/** Starts the next process, and gives it once it has the port. */
export async function succeed(proxy: RunningProxy): Promise<Process> {
  await proxy.start();
  await says(proxy.process, 'took over the port');
  return proxy.process;
}

/** As `succeed`, and waits for the old process to drain. Until then, one new QUIC client in 128 still goes to it. */
export async function supplant(proxy: RunningProxy): Promise<void> {
  const old = proxy.process;
  await succeed(proxy);
  await says(old, 'draining');
}

/** Repeats `attempt` in the background. The result stops that, once a few more have been made, and gives them all. */
export function keepTrying<T>(attempt: () => Promise<T>, pauseMs = 30): () => Promise<T[]> {
  const results: T[] = [];
  let until = Infinity;
  onTestFinished(() => void (until = 0));
  const done = (async () => {
    for (; results.length < until; await sleep(pauseMs)) results.push(await attempt());
  })();
  done.catch(() => {});
  return async () => {
    until = results.length + 3;
    await done;
    return results;
  };
}

/** Numbered packets through an open tunnel, one at a time: a lost one fails the test. */
export function keepEchoing(tunnel: Stream): () => Promise<string[]> {
  let sent = 0;
  return keepTrying(() => tunnel.echo(String(sent++)), 5);
}

/** The status of a TCP tunnel on a new connection. */
export async function tryConnection(client: ScriptedClient, proxy: ProxyEndpoint, target: Endpoint) {
  const connection = await client.connect(proxy);
  const { status } = await (await connection.request(tcpRequest(target))).response();
  await connection.close();
  return status;
}

/** The status that curl gets for a TCP tunnel on HTTP/1.1, to a target that `answerHttp` serves. */
export async function tryCurl(
  host: Host,
  proxy: ProxyEndpoint,
  identity: string,
  origin: Endpoint,
): Promise<number> {
  const { stdout } = await host.attempt('curl', [
    ...['--disable', '--silent', '--noproxy', '', '--proxytunnel', '--write-out', '%{http_connect}'],
    ...['--proxy', `https://${hostPort(proxy.address, proxy.port)}`, '--proxy-cacert', proxy.caFile],
    ...['--proxy-user', `${identity}:${proxy.token}`, `http://${hostPort(origin.address, origin.port)}/`],
  ]);
  return Number(stdout);
}

export const answerHttp = {
  serve: (socket: Socket) => socket.once('data', () => socket.end('HTTP/1.0 204 Empty\r\n\r\n')),
};

/** Bytes through one TCP connection to an echo, one at a time. */
export function keepTalking(session: Socket): () => Promise<string[]> {
  return keepTrying(async () => (session.write('x'), String((await once(session, 'data'))[0])));
}

export const untilServing = (attempt: () => Promise<number>) =>
  waitFor('a process to serve', async () => (await attempt()) === 200, 60_000);
