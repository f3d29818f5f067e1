/** An engine on real loopback sockets, with an addon that counts its wake-ups. */
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { addon } from '../../../dataplane/io/addon.js';
import { Engine } from '../../../dataplane/io/engine.js';
import { QuicConnection } from '../../../dataplane/io/quic-connection.js';
import { QuicListener } from '../../../dataplane/io/quic-listener.js';
import { UdpSocket } from '../../../dataplane/io/udp-socket.js';
import { createAuthority } from '../../lab/certificates.js';
import { serverCertificate, testLab, waitFor } from '../../lab/vitest.js';

const LOOPBACK = '127.0.0.1';
const PAYLOAD = Buffer.alloc(100);

let wakeUps = 0;
const engine = new Engine({ ...addon, poll: (read) => ((wakeUps += Number(read)), addon.poll(read)) });

/** Each packet that arrives is answered with another while `left` lasts, so `window` of them are under way. */
async function circulate(window: number, left: number): Promise<void> {
  let missing = window + left;
  const onError = (error: Error) => expect.unreachable(error.message);
  const send = () => sender.send(PAYLOAD, 0, PAYLOAD.length, 0);
  const onPacket = () => void (missing--, left-- > 0 && send());
  const receiver = UdpSocket.bind(engine, { address: LOOPBACK, port: 0 }, { onPacket, onError });
  const sender = UdpSocket.connect(engine, receiver.local, { onPacket() {}, onError });
  onTestFinished(() => [sender, receiver].forEach((socket) => socket.close()));
  for (let sent = 0; sent < window; sent++) send();
  await waitFor('every packet', () => missing === 0);
}

it('reads all of a burst that takes several polls, with no packet after it', async () => {
  engine.setOffload(false);
  onTestFinished(() => engine.setOffload(true));
  const before = wakeUps;
  await circulate(150, 0);
  expect(wakeUps - before).toBeGreaterThan(1);
});

it('stops waking when a load has ended, and wakes for the next packet', async () => {
  await circulate(24, 5000);
  await waitFor('the engine to sleep', async () => {
    const before = wakeUps;
    await sleep(100);
    return wakeUps === before;
  });
  await circulate(1, 0);
});

it('reads within a long turn of the event loop when asked to keep up, but not for each asking', async () => {
  let arrived = 0;
  const onError = (error: Error) => expect.unreachable(error.message);
  const receiver = UdpSocket.bind(
    engine,
    { address: LOOPBACK, port: 0 },
    { onPacket: () => arrived++, onError },
  );
  const sender = UdpSocket.connect(engine, receiver.local, { onPacket() {}, onError });
  onTestFinished(() => [sender, receiver].forEach((socket) => socket.close()));
  const before = wakeUps;
  let asked = 0;
  sender.send(PAYLOAD, 0, PAYLOAD.length, 0);
  // Only microtasks run meanwhile.
  for (const end = performance.now() + 10_000; arrived < 3 && performance.now() < end; asked++) {
    const seen = arrived;
    engine.keepUp();
    await Promise.resolve();
    if (arrived > seen) sender.send(PAYLOAD, 0, PAYLOAD.length, 0);
  }
  expect(arrived).toBe(3);
  expect(wakeUps - before).toBeLessThan(asked / 2);
});

it.each([
  ['another name', 'Other CA'],
  ['the same name and another key', undefined],
])('blames the certificate when the trusted authority has %s', async (_, name) => {
  const { cert, key } = await serverCertificate(testLab());
  const protocol = { alpn: 'test', greeting: new Uint8Array() };
  const limits = { worker: 0, workers: 1, maxStreams: 16, maxHandshakes: 16 };
  const { fds, port } = addon.bindQuic(LOOPBACK, 0, 1);
  const options = { ...protocol, ...limits, cert, key, secret: randomBytes(32) };
  const listener = new QuicListener(engine, fds[0]!, options, { accept() {}, onException() {} });
  onTestFinished(() => (listener.close(), addon.closeFd(fds[0]!)));

  const client = { ...protocol, serverName: 'localhost', ca: (await createAuthority(name)).cert };
  const cause = await new Promise((onFailed) => {
    const onConnected = () => expect.unreachable('the handshake succeeded');
    QuicConnection.dial(engine, { address: LOOPBACK, port }, client, { onConnected, onFailed });
  });
  expect(cause).toBe('certificate');
});
