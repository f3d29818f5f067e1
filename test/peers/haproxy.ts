/** Debian's HAProxy. */
import path from 'node:path';
import { type NamespaceHost, waitFor } from '../lab/index.js';
import { unpackedPackage } from '../tools/debian.js';

export const haproxyProgram = async (): Promise<string> =>
  path.join(await unpackedPackage('haproxy'), 'usr/sbin/haproxy');

/** Runs the `listen` sections of `config` in TCP mode. Resolves once it listens on `port`. */
export async function startHaproxy(host: NamespaceHost, config: string, port: number): Promise<void> {
  const defaults =
    'global\n maxconn 256\ndefaults\n mode tcp\n timeout connect 30s\n timeout client 5m\n timeout server 5m\n';
  const file = host.lab.file('haproxy.cfg', `${defaults}${config}\n`);
  const program = host.spawn(await haproxyProgram(), ['-db', '-f', file]);
  await waitFor('HAProxy to listen', async () => {
    if (!(await host.run('ss', ['-Hltn', `sport = ${port}`]))) throw new Error(program.tail());
    return true;
  });
}
