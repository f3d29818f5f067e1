/** The limits inside the addon, with both ends of each QUIC connection in this thread, on loopback. */
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { addon } from '../../../../dataplane/io/addon.js';
import { threadEngine } from '../../../../dataplane/io/engine.js';
import {
  type CloseCauseName,
  QuicConnection,
  type QuicHandler,
} from '../../../../dataplane/io/quic-connection.js';
import { QuicListener } from '../../../../dataplane/io/quic-listener.js';
import { TunQueue } from '../../../../dataplane/io/tun-queue.js';
import { dropCounter, limitCounter } from '../../../../dataplane/telemetry/counters.js';
import { Inbox, serverCertificate, suiteLab, waitFor } from '../../../lab/vitest.js';

const MIB = 1 << 20;
const STRANGER_WINDOW = MIB / 4;
const STREAM_WINDOW = 4 * MIB;
const TRUSTED_WINDOW = 64 * MIB;
const HELD_BYTES = 8 * MIB;
const ZEROS = Buffer.alloc(STREAM_WINDOW + HELD_BYTES + 1);

/** One end of a connection, which counts what it hears. */
class End implements QuicHandler {
  received = 0;
  datagrams = 0;
  everBlocked = false;
  readonly blocked = new Set<number>();
  ending?: CloseCauseName;

  constructor(readonly quic: QuicConnection) {}

  write(stream: number, size: number): void {
    this.quic.write(stream, ZEROS, 0, size);
  }

  /** When it has arrived, so have the frames that could be sent before it. */
  async signal(peer: End): Promise<void> {
    const before = peer.datagrams;
    await waitFor('a datagram', () => {
      if (peer.datagrams > before) return true;
      this.quic.sendDatagram({ writeDatagramHead: (_, at) => at }, 0, 0, ZEROS, 0, 1);
      return false;
    });
  }

  hasReceived(size: number): Promise<true> {
    return waitFor(`${size} bytes`, () => this.received === size);
  }

  onDatagram(): void {
    this.datagrams++;
  }

  onStreamData(_stream: number, _bytes: Buffer, start: number, end: number): void {
    this.received += end - start;
  }

  onStreamWritable(stream: number, writable: boolean): void {
    this.everBlocked ||= !writable;
    this.blocked[writable ? 'delete' : 'add'](stream);
  }

  onClosed(ending: CloseCauseName): void {
    this.ending = ending;
  }

  onException(error: Error): void {
    throw error;
  }

  onStreamEnd(): void {}
  onStreamAbort(): void {}
  onStreamsAvailable(): void {}
  onCredit(): void {}
}

const lab = suiteLab();

describe('the limit of QUIC on', () => {
  const protocol = { alpn: 'test', greeting: new Uint8Array() };
  const accepted = new Inbox<End>();
  let port: number;

  beforeAll(async () => {
    const { cert, key } = await serverCertificate(lab);
    const bound = addon.bindQuic('127.0.0.1', 0, 1);
    const limits = { worker: 0, workers: 1, maxStreams: 1024, maxHandshakes: 16 };
    const listener = new QuicListener(
      threadEngine(),
      bound.fds[0]!,
      { ...protocol, ...limits, cert, key, secret: randomBytes(32) },
      {
        accept: (quic) => accepted.push((quic.handler = new End(quic))),
        onException: (error) => accepted.end(error),
      },
    );
    port = bound.port;
    return () => (listener.close(), addon.closeFd(bound.fds[0]!));
  });

  async function connect({ trusted = false } = {}) {
    const client = await new Promise<End>((resolve, reject) => {
      const quic: QuicConnection = QuicConnection.dial(
        threadEngine(),
        { address: '127.0.0.1', port },
        { ...protocol, serverName: 'localhost' },
        {
          onConnected() {
            const end = new End(quic);
            resolve(end);
            return end;
          },
          onFailed: (_, reason) => reject(new Error(reason)),
        },
      );
    });
    const server = await accepted.take('the connection');
    onTestFinished(() => [client, server].forEach(({ quic }) => quic.close(0)));
    if (trusted) server.quic.setWindows(TRUSTED_WINDOW, 16 * MIB);
    await server.signal(client);
    return { client, server };
  }

  it.each([
    ['what a stranger has in flight', STRANGER_WINDOW, false],
    ['what one stream has in flight', STREAM_WINDOW, true],
  ])('%s holds back the next byte, and loses nothing', async (_, window, trusted) => {
    async function isHeldBack(size: number): Promise<boolean> {
      const { client, server } = await connect({ trusted });
      client.write(client.quic.openStream()!, size);
      await server.hasReceived(size);
      return client.everBlocked;
    }
    expect([await isHeldBack(window), await isHeldBack(window + 1)]).toEqual([false, true]);
  });

  it('what paused streams hold together stops the next stream, until they resume', async () => {
    const { client, server } = await connect({ trusted: true });
    const paused = Array.from({ length: TRUSTED_WINDOW / STREAM_WINDOW }, () => client.quic.openStream()!);
    for (const stream of paused) server.quic.setPaused(stream, true);
    const last = client.quic.openStream()!;
    for (const stream of paused) {
      client.write(stream, STREAM_WINDOW - Number(stream === 0));
      await client.signal(server);
      await waitFor('QUIC to take it', () => client.blocked.size === 0);
    }
    client.write(last, 2);
    await server.hasReceived(1);
    await server.signal(client);
    expect([server.received, [...client.blocked]]).toEqual([1, [last]]);
    for (const stream of paused) server.quic.setPaused(stream, false);
    await server.hasReceived(TRUSTED_WINDOW + 1);
  });

  it('the first streams makes the next wait until those are in use', async () => {
    const { client } = await connect();
    const streams = Array.from({ length: 101 }, () => client.quic.openStream());
    expect(streams.indexOf(undefined)).toBe(100);
    client.write(streams[99]!, 1);
    expect(await waitFor('more streams', () => client.quic.openStream())).toBe(400);
  });

  it("bytes that wait for a peer's flow control closes that connection alone", async () => {
    async function replyWith(held: number) {
      const { client, server } = await connect();
      const stream = client.quic.openStream()!;
      client.write(stream, 1);
      await server.hasReceived(1);
      server.write(stream, STREAM_WINDOW + held);
      return { client, server };
    }
    const within = await replyWith(HELD_BYTES);
    await within.client.hasReceived(STREAM_WINDOW + HELD_BYTES);
    expect(limitCounter('stalled_stream_bytes').value).toBe(0);

    const past = await replyWith(HELD_BYTES + 1);
    expect(await waitFor('the close', () => past.server.ending)).toBe('protocol');
    await waitFor('the count', () => limitCounter('stalled_stream_bytes').value === 1);
    await within.server.signal(within.client);
  });
});

it.each([2048, 2049])(
  'of %i packets handed to a busy worker, 2048 wait and the rest are dropped',
  async (count) => {
    // A pipe stands in for the TUN device, which is only watched here.
    const pipe = `${lab.directory()}/tun`;
    execFileSync('mkfifo', [pipe]);
    const fd = fs.openSync(pipe, fs.constants.O_RDWR | fs.constants.O_NONBLOCK);
    let arrived = 0;
    const queue = new TunQueue(threadEngine(), fd, { onPacket: () => void arrived++ });
    onTestFinished(() => (queue.close(), fs.closeSync(fd)));
    const dropped = dropCounter('to_client', 'worker_busy');
    for (let n = 0; n < count; n++) queue.handOff(0, ZEROS, 0, 20);
    await waitFor('every packet', () => arrived + dropped.value === count);
    expect(arrived).toBe(2048);
  },
);
