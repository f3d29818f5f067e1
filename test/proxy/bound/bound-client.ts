/** Bound UDP on a scripted client, with its own encoding of the draft so that it shares no mistake with ours. */
import ipaddr from 'ipaddr.js';
import type { Endpoint } from '../../lab/index.js';
import type { Connection, Overrides, Stream } from '../../peers/index.js';
import { bytes, type Bytes, datagramCapsule, splitVarint, udpRequest, varint } from '../../peers/wire.js';

export const [ASSIGN, ACK, CLOSE] = [0x11, 0x12, 0x13];

export const bindRequest = (target?: Endpoint): Overrides => ({
  ...udpRequest(target ?? { address: '*', port: 0 }),
  ...(!target && { ':path': '/.well-known/masque/udp/%2A/%2A/' }),
  'connect-udp-bind': '?1',
});

export function peerBytes({ address, port }: Endpoint): Buffer {
  const octets = ipaddr.parse(address).toByteArray();
  return Buffer.from([octets.length === 4 ? 4 : 6, ...octets, port >> 8, port & 0xff]);
}

/** Without a peer, for the uncompressed context. */
export const assignValue = (context: number | bigint, peer?: Endpoint): Buffer =>
  bytes(varint(context), peer ? peerBytes(peer) : Buffer.from([0]));

export function splitPeer(payload: Buffer): { from: Endpoint; data: Buffer } {
  const portAt = payload[0] === 4 ? 5 : 17;
  const address = ipaddr.fromByteArray([...payload.subarray(1, portAt)]).toString();
  return { from: { address, port: payload.readUInt16BE(portAt) }, data: payload.subarray(portAt + 2) };
}

export const endpointOf = ({ address, port }: Endpoint): Endpoint => ({ address, port });

export class Bound {
  private constructor(
    readonly stream: Stream,
    readonly headers: Record<string, string>,
    /** From Proxy-Public-Address. */
    readonly publicAddresses: Endpoint[],
  ) {}

  static async open(connection: Connection, fields?: Overrides, target?: Endpoint): Promise<Bound> {
    const stream = await connection.tunnel({ ...bindRequest(target), ...fields });
    const { headers } = await stream.response();
    const listed = [...(headers['proxy-public-address'] ?? '').matchAll(/"\[?([^"\]]+)\]?:(\d+)"/g)];
    return new Bound(
      stream,
      headers,
      listed.map(([, address, port]) => ({ address: address!, port: Number(port) })),
    );
  }

  /** Its first public address. */
  get at(): Endpoint {
    return this.publicAddresses[0]!;
  }

  /** The next capsule, as `ACK 2` or `CLOSE 2`. */
  async answer(): Promise<string> {
    const { type, value } = await this.stream.capsule();
    return `${type === ACK ? 'ACK' : type === CLOSE ? 'CLOSE' : type} ${splitVarint(value)[0]}`;
  }

  async register(context: number, peer?: Endpoint): Promise<string> {
    await this.stream.sendCapsule(ASSIGN, assignValue(context, peer));
    return this.answer();
  }

  send(context: number, ...parts: Bytes[]): Promise<void> {
    const { stream } = this;
    return stream.connection.httpVersion === '3'
      ? stream.sendDatagram(bytes(...parts), context)
      : stream.send(datagramCapsule(bytes(...parts), context));
  }

  receive(): Promise<{ context: number; payload: Buffer }> {
    return this.stream.connection.httpVersion === '3'
      ? this.stream.datagram()
      : this.stream.datagramCapsule();
  }

  /** The next packet, which must be compressed, as `4: hello`. */
  async text(): Promise<string> {
    const { context, payload } = await this.receive();
    return `${context}: ${payload}`;
  }

  /** The next packet, which must be uncompressed. */
  async addressed(): Promise<{ context: number; from: Endpoint; text: string }> {
    const { context, payload } = await this.receive();
    const { from, data } = splitPeer(payload);
    return { context, from, text: data.toString() };
  }
}
