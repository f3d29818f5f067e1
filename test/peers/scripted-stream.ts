import { Inbox } from '../lab/index.js';
import type { ClientEvent, Connection } from './scripted-client.js';
import { bytes, datagramCapsule, H3, splitVarint, tlv, varint, type Bytes, type Fields } from './wire.js';

export interface Response {
  status: number;
  headers: Record<string, string>;
}

export interface Packet {
  context: number;
  payload: Buffer;
}

const HTTP2_CANCEL = 0x8;

function packetOf(datagram: Buffer): Packet {
  const [context, payload] = splitVarint(datagram);
  return { context, payload };
}

/** One request of a scripted client. */
export class Stream {
  readonly events = new Inbox<ClientEvent>();
  private unread: Buffer = Buffer.alloc(0);
  private head?: Promise<Response>;

  constructor(
    readonly connection: Connection,
    readonly id: number,
  ) {}

  response(): Promise<Response> {
    return (this.head ??= this.next('headers', 'reset').then((event) => {
      if (event.event === 'reset')
        throw new Error(`stream ${this.id} was reset with 0x${event.code!.toString(16)}`);
      const headers = Object.fromEntries(event.headers as Fields); // every 'headers' event has them
      return { status: Number(headers[':status']), headers };
    }));
  }

  /** As one DATA frame, `repeat` times. */
  send(data: Bytes, repeat?: number): Promise<void> {
    return this.call('data', { data: bytes(data), repeat });
  }

  /** Straight onto the QUIC stream, with no DATA frame around it. */
  write(data: Bytes, repeat?: number): Promise<void> {
    return this.call('write', { data: bytes(data), repeat });
  }

  sendCapsule(type: number, ...value: Bytes[]): Promise<void> {
    return this.send(tlv(type, ...value));
  }

  /** The QUIC datagram that carries a payload of this stream (RFC 9297). */
  datagramOf(payload: Bytes, context = 0): Buffer {
    return bytes(varint(this.id / 4), varint(context), payload);
  }

  sendDatagram(payload: Bytes, context = 0): Promise<void> {
    return this.connection.sendDatagrams([this.datagramOf(payload, context)]);
  }

  /** The next QUIC datagram of this stream. */
  async datagram(timeout?: number): Promise<Packet> {
    return packetOf(await this.connection.datagram(this.id / 4, timeout));
  }

  /** The next bytes of the DATA frames. */
  async read(length: number): Promise<Buffer> {
    const parts = [this.unread];
    for (let have = this.unread.length; have < length; have += parts.at(-1)!.length)
      parts.push(Buffer.from((await this.next('data')).data!, 'hex'));
    const all = parts.length > 1 ? Buffer.concat(parts) : this.unread;
    this.unread = all.subarray(length);
    return all.subarray(0, length);
  }

  async capsule(): Promise<{ type: number; value: Buffer }> {
    const type = await this.readVarint();
    return { type, value: await this.read(await this.readVarint()) };
  }

  /** The next capsule, which must be a DATAGRAM. */
  async datagramCapsule(): Promise<Packet> {
    const { type, value } = await this.capsule();
    if (type !== 0) throw new Error(`a capsule of type 0x${type.toString(16)} came instead of a DATAGRAM`);
    return packetOf(value);
  }

  /** Sends a packet and gives the next one back, as datagrams on HTTP/3 and as capsules on HTTP/2. */
  async echo(
    payload: Bytes,
    via = this.connection.httpVersion === '3' ? 'datagram' : 'capsule',
  ): Promise<string> {
    await (via === 'datagram' ? this.sendDatagram(payload) : this.send(datagramCapsule(payload)));
    return (await (via === 'datagram' ? this.datagram() : this.datagramCapsule())).payload.toString();
  }

  end(): Promise<void> {
    return this.call('end');
  }

  reset(code = this.connection.httpVersion === '3' ? H3.REQUEST_CANCELLED : HTTP2_CANCEL): Promise<void> {
    return this.call('reset', { code });
  }

  stopSending(code = H3.REQUEST_CANCELLED): Promise<void> {
    return this.call('stop', { code });
  }

  /** Waits for the proxy to end its side, and gives 'end' or the code of its reset. */
  async ended(timeout?: number): Promise<'end' | number> {
    const matches = ({ event }: ClientEvent) => event === 'end' || event === 'reset';
    return (await this.events.take(`the end of stream ${this.id}`, matches, timeout)).code ?? 'end';
  }

  private async readVarint(): Promise<number> {
    const first = await this.read(1);
    return splitVarint(bytes(first, await this.read((1 << (first[0]! >> 6)) - 1)))[0];
  }

  private next(...kinds: ClientEvent['event'][]): Promise<ClientEvent> {
    return this.events.take(`${kinds[0]} on stream ${this.id}`, ({ event }) => kinds.includes(event));
  }

  private call(op: string, args: object = {}): Promise<void> {
    return this.connection.call(op, { stream: this.id, ...args });
  }
}
