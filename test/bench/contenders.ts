/** The proxies that are compared, each started the same way: in one host, pinned to one core. */
import {
  hostPort,
  PROXY,
  startProxy,
  type NamespaceHost,
  type Process,
  type ProxyOptions,
  type RunningProxy,
} from '../lab/index.js';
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
/** `kernel` is a relay of bare UDP: the least that forwarding through sockets can cost. */
export type ContenderName = typeof OURS | typeof EARLIER | (typeof PEERS)[number] | 'kernel';

export interface Contender {
  name: string;
  pid: number;
  dial: Dial;
  /** Ours only. */
  proxy?: RunningProxy;
  stop(): Promise<unknown>;
}

const WELL_KNOWN = '/.well-known/masque/udp/{target_host}/{target_port}/';

/** `options` are for our proxy, which always runs with a token, the target policy, logs and metrics. */
export async function startContender(
  name: ContenderName,
  host: NamespaceHost,
  options?: ProxyOptions,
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
      const proxy = await startProxy(host, { under, ...options });
      return { ...running(proxy, { token: proxy.token }), proxy };
    }
    case 'masque-go': {
      const peer = await masqueGoProxy(host, PROXY.ipv4, under);
      return running(peer, { template: peer.template.replace(/^https:\/\/[^/]+/, '') });
    }
    case 'envoy':
      return running(await envoyProxy(host, PROXY.ipv4, { under, withTcp: true }));
    case 'kernel': {
      const port = await freePort(host, PROXY.ipv4);
      const [file, ...args] = [...under, await loadgenProgram(), 'relay', hostPort(PROXY.ipv4, port)];
      const process = host.spawn(file!, args);
      await process.waitForOutput(/listening/);
      return running({ port, process }, { version: 'plain' });
    }
  }
}
