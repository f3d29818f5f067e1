/** Connects to a proxy over one HTTP version, and tries each feature on that connection. */
import { networkInterfaces } from 'node:os';
import { cidrAround, contains, parseAddress } from '../../../crds/address.js';
import type { HttpVersion } from '../../wire/http-message.js';
import { ClientError } from '../client-error.js';
import { dial, resolveProxy } from '../dial.js';
import { tcpEcho, udpEcho } from '../echo-target.js';
import { ProxyLink } from '../proxy-link.js';
import type { ClientSettings, Proxy } from '../settings.js';
import { no, unknown, type Findings } from './findings.js';
import { probeLink, type Targets } from './probes.js';

/**
 * Our address on the network that we share with the proxy, if there is one. To a proxy further away, an
 * address of ours may mean somebody else's machine, so we would not ask it to send there.
 */
function addressBeside({ remote }: ProxyLink): string | undefined {
  const proxy = parseAddress(remote.address);
  const interfaces = Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? []);
  return interfaces.find(({ address, cidr }) => {
    const own = parseAddress(address);
    return proxy && own && cidr && contains(cidrAround(own, Number(cidr.split('/')[1])), proxy);
  })?.address;
}

async function probeWithEchoes(link: ProxyLink, settings: ClientSettings, given: Targets): Promise<Findings> {
  const address = addressBeside(link);
  const udp = address && !given.udp ? udpEcho({ address, port: 0 }) : undefined;
  const tcp = address && !given.tcp ? await tcpEcho(address) : undefined;
  try {
    return await probeLink(link, settings, {
      udp: udp ? { ...udp.local, own: true } : given.udp,
      tcp: tcp ? { ...tcp.local, own: true } : given.tcp,
    });
  } finally {
    udp?.close();
    tcp?.close();
  }
}

export async function probeVersion(
  proxy: Proxy,
  version: HttpVersion,
  settings: ClientSettings,
  targets: Targets,
  stop: AbortSignal,
): Promise<Findings> {
  let link: ProxyLink;
  try {
    const connection = await dial(proxy, await resolveProxy(proxy), [version], settings, stop);
    link = new ProxyLink(proxy, connection, settings, stop);
  } catch (error) {
    if (!(error instanceof ClientError)) throw error;
    const rest = unknown('needs a connection');
    const connection = no(error.message, error.advice);
    const datagrams = version === '3' ? rest : ({ result: 'n/a', detail: 'only HTTP/3 has them' } as const);
    return {
      connection,
      udp: rest,
      datagrams,
      capsules: rest,
      bound: rest,
      tcp: rest,
      ip: rest,
      priorities: rest,
      ecn: rest,
    };
  }
  try {
    return await probeWithEchoes(link, settings, targets);
  } finally {
    link.close();
  }
}
