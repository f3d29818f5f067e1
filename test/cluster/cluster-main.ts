/** `npm run cluster` */
import fs from 'node:fs';
import { Lab } from '../lab/lab.js';
import { udpTarget } from '../lab/targets.js';
import { CHECKOUT } from '../tools/command.js';
import { mustHave } from '../tools/guard.js';
import { TARGET } from './addresses.js';
import { startCluster } from './cluster.js';

const ECHO_PORT = 7;
const SHELL = `${CHECKOUT}/dist/cluster-shell`;
const quote = (word: string) => `'${word.replaceAll("'", `'\\''`)}'`;

mustHave('The local cluster', 'root', 'go', 'apt-get');

const lab = new Lab();
let closing: Promise<void> | undefined;
const stop = (status: number) => void (closing ??= lab.close()).then(() => process.exit(status));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop(0));

try {
  console.log('Starting two nodes. The first run compiles Kubernetes, which takes about 12 minutes.');
  const cluster = await startCluster(lab);
  await cluster.install();
  const [client, target] = await Promise.all([cluster.addClient(), cluster.addTarget()]);
  await udpTarget(target, TARGET.ipv4, { port: ECHO_PORT });

  const variables = Object.entries(cluster.env).map(([name, value]) => `${name}=${value}`);
  const enter = ['env', ...variables, ...client.prefix().filter((word) => !word.startsWith('--wd'))];
  fs.writeFileSync(SHELL, `#!/bin/sh\nexec ${enter.map(quote).join(' ')} --wd=. "$@"\n`, { mode: 0o755 });
  lab.defer(() => fs.rmSync(SHELL, { force: true }));
  console.log(`
The cluster is up, with the chart installed. It has its own network, so use it from another terminal:

  dist/cluster-shell kubectl get nodes     one command, with kubectl, helm and masque on the PATH
  dist/cluster-shell                       a shell

A UDP echo listens behind the nodes at ${TARGET.ipv4}:${ECHO_PORT}. A MasqueProxy must allow it in \`targets\`.
Ctrl-C removes everything.`);
} catch (error) {
  if (!closing) console.error(error);
  stop(1);
}
