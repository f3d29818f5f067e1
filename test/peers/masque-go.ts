import { createHash, randomBytes } from 'node:crypto';
import { dirname } from 'node:path';
import {
  hostPort,
  serverCertificate,
  type Endpoint,
  type Host,
  type ProxyEndpoint,
  type ServerCertificate,
} from '../lab/index.js';
import { freePort, masqueGoProgram, waitForUdpPort, type PeerProxy } from './programs.js';

export interface Download {
  bytes: number;
  sha256: string;
}

export interface Origin extends Endpoint {
  caFile: string;
  /** What a download from it must give. */
  expected: Download;
}

async function runClient(
  host: Host,
  proxy: ProxyEndpoint & { template?: string },
  target: Endpoint,
  args: string[],
) {
  const wellKnown = `https://${hostPort(proxy.address, proxy.port)}/.well-known/masque/udp/{target_host}/{target_port}/`;
  const flags = ['-template', proxy.template ?? wellKnown, '-ca', proxy.caFile, '-token', proxy.token ?? ''];
  const all = [...flags, '-target', hostPort(target.address, target.port), ...args];
  return JSON.parse(await host.run(await masqueGoProgram('masque-go-client'), all, { timeout: 180_000 }));
}

/** Sends one packet through a new tunnel. `remote` is the address that masque-go took from `next-hop`. */
export function masqueGoEcho(
  host: Host,
  proxy: ProxyEndpoint,
  target: Endpoint,
  text: string,
): Promise<{ reply: string; remote: string }> {
  return runClient(host, proxy, target, ['echo', text]);
}

/** Downloads the origin's file over HTTP/3 inside a new tunnel. */
export function masqueGoDownload(host: Host, proxy: ProxyEndpoint, origin: Origin): Promise<Download> {
  return runClient(host, proxy, origin, ['-origin-ca', origin.caFile, 'download', '/file']);
}

/** An HTTP/3 server with one file of random bytes. */
export async function http3Origin(host: Host, address: string, bytes = 20 << 20): Promise<Origin> {
  const contents = randomBytes(bytes);
  const folder = dirname(host.lab.file('file', contents));
  const { certFile, keyFile, caFile } = await serverCertificate(host.lab);
  const program = await masqueGoProgram('masque-go-client');
  const port = await freePort(host, address);
  await waitForUdpPort(
    host.spawn(program, ['-target', hostPort(address, port), 'origin', certFile, keyFile, folder]),
    port,
  );
  return {
    address,
    port,
    caFile,
    expected: { bytes, sha256: createHash('sha256').update(contents).digest('hex') },
  };
}

/** masque-go's own `cmd/proxy`. `under` is a command prefix. */
export async function masqueGoProxy(
  host: Host,
  address: string,
  under: string[] = [],
  certificate?: ServerCertificate,
): Promise<PeerProxy> {
  const { certFile, keyFile, caFile } = certificate ?? (await serverCertificate(host.lab));
  const [file, ...prefix] = [...under, await masqueGoProgram('proxy')];
  const port = await freePort(host, address);
  const authority = hostPort(address, port);
  const template = `https://${authority}/masque?h={target_host}&p={target_port}`;
  const process = host.spawn(file!, [
    ...prefix,
    '-t',
    template,
    '-b',
    authority,
    '-c',
    certFile,
    '-k',
    keyFile,
  ]);
  await waitForUdpPort(process, port);
  return { address, port, caFile, template, process };
}
