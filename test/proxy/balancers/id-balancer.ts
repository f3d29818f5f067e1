/** A QUIC-LB balancer that routes by connection IDs alone. It decodes on its own, sharing no code with the proxy. */
import { createCipheriv, createDecipheriv } from 'node:crypto';
import type { Socket } from 'node:dgram';
import type { Endpoint, Host } from '../../lab/index.js';

export interface BalancerConfig {
  configId: number;
  serverIdLength: number;
  nonceLength: number;
  key?: Buffer;
}

const toNumber = (bytes: Buffer): bigint => BigInt(`0x${bytes.toString('hex')}`);
const toBytes = (value: bigint, length: number): Buffer =>
  Buffer.from(value.toString(16).padStart(2 * length, '0'), 'hex');

function decrypt(key: Buffer, text: Buffer): Buffer {
  if (text.length === 16)
    return createDecipheriv('aes-128-ecb', key, null).setAutoPadding(false).update(text);
  const half = Math.ceil(text.length / 2);
  const [bits, padding] = [BigInt(4 * text.length), BigInt(4 * (text.length % 2))];
  const mask = (1n << bits) - 1n;
  const round = (pass: number, input: bigint): bigint => {
    const block = Buffer.concat([Buffer.concat([toBytes(input, half)], 14), Buffer.of(text.length, pass)]);
    return toNumber(createCipheriv('aes-128-ecb', key, null).update(block).subarray(0, half));
  };
  let [left, right] = [toNumber(text) >> bits, toNumber(text) & mask];
  for (const pass of [4, 2]) {
    left ^= round(pass, right) >> padding;
    right ^= round(pass - 1, left << padding) & mask;
  }
  return toBytes((left << bits) | right, text.length);
}

/** In hex. Undefined for an ID of another configuration. */
export function serverIdIn(id: Buffer, config: BalancerConfig): string | undefined {
  const end = 1 + config.serverIdLength + config.nonceLength;
  if (id.length < end || id[0]! >> 5 !== config.configId) return undefined;
  const text = id.subarray(1, end);
  return (config.key ? decrypt(config.key, text) : text).toString('hex', 0, config.serverIdLength);
}

/** `servers` are by their IDs. Each address of a client reaches them from a port of its own. */
export async function idBalancer(
  host: Host,
  address: string,
  config: BalancerConfig,
  servers: Record<string, Endpoint>,
): Promise<Endpoint> {
  const front = await host.udpSocket(address);
  const backs = new Map<string, Promise<Socket>>();
  const all = Object.values(servers);
  const openBack = async (client: Endpoint) =>
    (await host.udpSocket(address)).on('message', (reply) => front.send(reply, client.port, client.address));

  front.on('message', (packet, client) => {
    const isLong = packet[0]! >= 0x80;
    const id = isLong ? packet.subarray(6, 6 + packet[5]!) : packet.subarray(1);
    // A client makes up its first ID. Any other that names no server is dropped.
    const server = servers[serverIdIn(id, config) ?? ''] ?? (isLong ? all[id[1]! % all.length] : undefined);
    if (!server) return;
    const key = `${client.address} ${client.port}`;
    if (!backs.has(key)) backs.set(key, openBack(client));
    // The lab may close while a packet waits.
    backs
      .get(key)!
      .then((back) => back.send(packet, server.port, server.address))
      .catch(() => {});
  });
  return { address, port: front.address().port };
}
