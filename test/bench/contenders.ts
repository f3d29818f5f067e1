/** The proxies that are compared, each started the same way: in one host, pinned to one core. */
import {
  hostPort,
  PROXY,
  PROXY_EGRESS,
  waitFor,
  type ServerCertificate,
  startProxy,
  type NamespaceHost,
  type Process,
  type ProxyOptions,
  type RunningProxy,
} from '../lab/index.js';
import { coturnProgram } from '../peers/coturn.js';
import { envoyProxy } from '../peers/envoy.js';
import { masqueGoProxy } from '../peers/masque-go.js';
import { freePort } from '../peers/programs.js';
import { loadgenProgram, type Dial } from './load-generator.js';
import { cores, onCores } from './process-usage.js';

export const OURS = 'masque';
/** Our proxy as of the commit that `--against` names. */
export const EARLIER = 'earlier';
/** No proxy at all. */
export const DIRECT = 'no-proxy';
export const PEERS = ['masque-go', 'envoy'] as const;
/** `kernel` is a relay of bare UDP: the least that forwarding through sockets can cost. `coturn` relays by TURN. */
export type ContenderName = typeof OURS | typeof EARLIER | (typeof PEERS)[number] | 'kernel' | 'coturn';

export interface Contender {
  name: string;
  pid: number;
  dial: Dial;
  /** Ours only. */
  proxy?: RunningProxy;
  stop(): Promise<unknown>;
}

export type ContenderOptions = ProxyOptions & { certificate?: ServerCertificate };

const WELL_KNOWN = '/.well-known/masque/udp/{target_host}/{target_port}/';

/** Apart from `certificate`, the options are for our proxy, which always runs with a token, the target policy, logs and metrics. */
export async function startContender(
  name: ContenderName,
  host: NamespaceHost,
  { certificate, ...options }: ContenderOptions = {},
): Promise<Contender> {
  const under = onCores([cores.proxy]);
  const running = (
    { port, process }: { port: number; process: Process },
    dial: Partial<Dial> = {},
  ): Contender => ({
    name,
    pid: process.pid,
    dial: { address: hostPort(PROXY.ipv4, port), version: '3', template: WELL_KNOWN, ...dial },
    stop: () => process.stop('SIGKILL'),
  });
  switch (name) {
    case OURS:
    case EARLIER: {
      const proxy = await startProxy(host, {
        under,
        secrets: certificate && { tls: { 'tls.crt': certificate.cert, 'tls.key': certificate.key } },
        ...options,
      });
      return { ...running(proxy, { token: proxy.token }), proxy };
    }
    case 'masque-go': {
      const peer = await masqueGoProxy(host, PROXY.ipv4, under, certificate);
      return running(peer, { template: peer.template.replace(/^https:\/\/[^/]+/, '') });
    }
    case 'envoy':
      return running(await envoyProxy(host, PROXY.ipv4, { under, withTcp: true, certificate }));
    case 'coturn': {
      const [port, folder] = [await freePort(host, PROXY.ipv4), host.lab.directory()];
      const [file, ...args] = [...under, await coturnProgram()];
      const process = host.spawn(file!, [
        ...[...args, '-n', '--no-auth', '--no-cli', '--no-tcp', '--no-tls', '--no-dtls', '--relay-threads=1'],
        ...[`--listening-ip=${PROXY.ipv4}`, `--listening-port=${port}`, `--relay-ip=${PROXY_EGRESS.ipv4}`],
        ...['--log-file=stdout', `--pidfile=${folder}/pid`, `--db=${folder}/db`],
      ]);
      await waitFor('coturn to listen', () => host.run('ss', ['-Hlun', `sport = ${port}`]));
      return running({ port, process }, { version: 'turn' });
    }
    case 'kernel': {
      const port = await freePort(host, PROXY.ipv4);
      const [file, ...args] = [...under, await loadgenProgram(), 'relay', hostPort(PROXY.ipv4, port)];
      const process = host.spawn(file!, args);
      await process.waitForOutput(/listening/);
      return running({ port, process }, { version: 'plain' });
    }
  }
}
