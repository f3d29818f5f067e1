/**
 * `npm start`: a proxy and an echo target on loopback, with no cluster and no root, and a command to paste
 * that sends a packet through the one to the other. It runs the same `masque serve` as a pod does.
 */
import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import os from 'node:os';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { API_VERSION } from '../../crds/fields.js';
import { printable } from '../base/terminal-text.js';
import { udpEcho } from '../client/echo-target.js';
import { clientConfig } from '../contract/client-config.js';

const LOOPBACK = '127.0.0.1';
const USUAL_PORT = 4443;
const USUAL_ADMIN_PORT = 9464;
const MASQUE = fileURLToPath(new URL('../main.js', import.meta.url));

interface Listening {
  port: number;
  adminPort: number;
  caFile: string;
  tokenFile: string;
  adminTokenFile: string;
}

/** The port if it is free for both TCP and UDP, or else 0, which lets the system choose. */
async function usualOrAny(port: number): Promise<number> {
  const tcp = createServer().listen(port, LOOPBACK);
  const udp = createSocket('udp4').bind(port, LOOPBACK);
  const bound = await Promise.allSettled([once(tcp, 'listening'), once(udp, 'listening')]);
  await Promise.all(
    [tcp, udp].map((socket) => new Promise<unknown>((done) => socket.close(() => done(socket)))),
  );
  return bound.every(({ status }) => status === 'fulfilled') ? port : 0;
}

function quoted(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

function welcome(folder: string, proxy: Listening, echoPort: number): string {
  const url = `https://${LOOPBACK}:${proxy.port}`;
  const [ca, token] = [proxy.caFile, proxy.tokenFile].map((file) => fs.readFileSync(file, 'utf8').trim());
  const configFile = path.join(folder, 'client.yaml');
  fs.writeFileSync(configFile, stringify(clientConfig.parse({ proxies: [url], ca, token })), { mode: 0o600 });
  const masque = (command: string): string =>
    `node ${quoted(MASQUE)} ${command} --config ${quoted(configFile)}`;
  return `
A MASQUE proxy is listening at ${url} (HTTP/3, /2 and /1.1), and a UDP echo at ${LOOPBACK}:${echoPort}.

Paste this into another terminal to send a packet through the proxy and see the reply:

  ${masque(`udp ${LOOPBACK}:${echoPort} --send hello`)}

See all that it supports:

  ${masque('check')}

Read its metrics:

  curl -H "Authorization: Bearer $(cat ${quoted(proxy.adminTokenFile)})" http://${LOOPBACK}:${proxy.adminPort}/metrics

Its log follows. Stop it with Ctrl-C.
`;
}

const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'masque-demo-'));
process.on('exit', () => fs.rmSync(folder, { recursive: true, force: true }));

const manifestFile = path.join(folder, 'proxy.yaml');
const spec = {
  workers: 1,
  drainTimeout: '1s',
  // The default policy keeps tunnels away from loopback, which is where the echo is.
  targets: [{ action: 'Allow', cidrs: [LOOPBACK] }],
};
fs.writeFileSync(
  manifestFile,
  stringify({ apiVersion: API_VERSION, kind: 'MasqueProxy', metadata: { name: 'demo' }, spec }),
);

const echo = udpEcho({ address: LOOPBACK, port: 0 });
const ports = ['--port', await usualOrAny(USUAL_PORT), '--admin-port', await usualOrAny(USUAL_ADMIN_PORT)];
const proxy = spawn(
  process.execPath,
  [MASQUE, 'serve', '-f', manifestFile, '--bind', LOOPBACK, '--state-dir', folder, ...ports.map(String)],
  { stdio: ['ignore', 'pipe', 'inherit'] },
);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => proxy.kill('SIGTERM'));

createInterface({ input: proxy.stdout }).on('line', (line) => {
  const isListening = line.includes('"msg":"listening"');
  console.log(isListening ? welcome(folder, JSON.parse(line), echo.local.port) : printable(line));
});
const [code] = await once(proxy, 'close');
process.exit(code ?? 1);
