/** Debian's coturn as a STUN server, and the two STUN messages that a test needs (RFC 8489). */
import { randomBytes } from 'node:crypto';
import path from 'node:path';
import ipaddr from 'ipaddr.js';
import { type Endpoint, type NamespaceHost, waitFor } from '../lab/index.js';
import { unpackedPackage } from '../tools/debian.js';

const STUN_PORT = 3478;
const MAGIC_COOKIE = '2112a442';
const BINDING_SUCCESS = 0x0101;
const XOR_MAPPED_ADDRESS = 0x0020;

export const coturnProgram = async (): Promise<string> =>
  path.join(await unpackedPackage('coturn'), 'usr/bin/turnserver');

/** Resolves once it listens on each of the addresses. */
export async function stunServer(host: NamespaceHost, addresses: string[]): Promise<Endpoint[]> {
  const folder = host.lab.directory();
  host.spawn(await coturnProgram(), [
    ...['-n', '--stun-only', '--no-cli', '--no-tcp', '--no-tls', '--no-dtls', '--no-rfc5780'],
    ...[`--listening-port=${STUN_PORT}`, ...addresses.map((address) => `--listening-ip=${address}`)],
    ...['--log-file=stdout', `--pidfile=${folder}/pid`, `--db=${folder}/db`],
  ]);
  await waitFor('coturn to listen', async () => {
    const listing = await host.run('ss', ['-Hlun', `sport = ${STUN_PORT}`]);
    return addresses.every((address) => listing.includes(address));
  });
  return addresses.map((address) => ({ address, port: STUN_PORT }));
}

export const bindingRequest = (): Buffer =>
  Buffer.concat([Buffer.from(`00010000${MAGIC_COOKIE}`, 'hex'), randomBytes(12)]);

/** Where the server saw the request come from. */
export function mappedAddress(response: Buffer): Endpoint {
  if (response.readUInt16BE(0) !== BINDING_SUCCESS) throw new Error('not a STUN Binding success');
  let at = 20;
  while (response.readUInt16BE(at) !== XOR_MAPPED_ADDRESS)
    at += 4 + ((response.readUInt16BE(at + 2) + 3) & ~3);
  const masked = response.subarray(at + 8, at + 4 + response.readUInt16BE(at + 2));
  return {
    address: ipaddr.fromByteArray([...masked].map((byte, i) => byte ^ response[4 + i]!)).toString(),
    port: response.readUInt16BE(at + 6) ^ response.readUInt16BE(4),
  };
}
