import type { Connection, Overrides, Stream } from '../../peers/index.js';
import { udpRequest } from '../../peers/wire.js';
import { type Endpoint, type RunningProxy, waitFor } from '../../lab/vitest.js';

/** The status of a request for a UDP tunnel, followed by its Proxy-Status if it is refused. */
export async function ask(connection: Connection, target: Endpoint, fields: Overrides = {}): Promise<string> {
  const { status, headers } = await (
    await connection.request({ ...udpRequest(target), ...fields })
  ).response();
  return status === 200 ? '200' : `${status} ${headers['proxy-status']}`;
}

export const bearer = (token: string): Overrides => ({ 'proxy-authorization': `Bearer ${token}` });

export async function expectEcho(tunnel: Stream): Promise<void> {
  const reply = await tunnel.echo('still here');
  if (reply !== 'still here') throw new Error(`the echo was ${reply}`);
}

export function logged(proxy: RunningProxy, fields: Record<string, unknown>): Promise<Record<string, any>> {
  const matches = (line: Record<string, unknown>) => Object.entries(fields).every(([k, v]) => line[k] === v);
  return waitFor(`a log line with ${JSON.stringify(fields)}`, () => proxy.logs.find(matches));
}

/** Changes the manifests, and waits until the proxy has applied them. */
export async function reconfigure(proxy: RunningProxy, change: Parameters<RunningProxy['rewrite']>[0]) {
  const applied = () => proxy.logs.filter(({ msg }) => msg === 'configuration applied').length;
  const before = applied();
  proxy.rewrite(change);
  await waitFor('the new configuration', () => applied() > before);
}
