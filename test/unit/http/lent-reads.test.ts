/** Lent reads rest on Node's internals. If a release changes those, nothing breaks but the first test here. */
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import tls from 'node:tls';
import { expect, it, onTestFinished } from 'vitest';
import { readLent } from '../../../dataplane/http/tls/lent-reads.js';
import { serverCertificate, suiteLab, waitFor } from '../../lab/vitest.js';

const WORDS = ['one', 'two', 'three', 'four'];
const lab = suiteLab();

/** Sends each word once the last has been read. Returns how many of them came through `data` events. */
async function allocatedReads(prepare: (socket: tls.TLSSocket) => void = () => {}): Promise<number> {
  const { cert, key } = await serverCertificate(lab);
  const read: string[] = [];
  let allocated = 0;
  const server = tls.createServer({ cert, key }, (socket) => {
    prepare(socket);
    readLent(socket, (bytes) => read.push(String(bytes)));
    socket.on('data', () => allocated++).on('error', () => {});
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const client = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false });
  onTestFinished(() => void (client.destroy(), server.close()));
  for (const [index, word] of WORDS.entries()) {
    client.write(word);
    await waitFor(word, () => read.length > index);
  }
  expect(read).toEqual(WORDS);
  return allocated;
}

it('lends every read after the first', async () => {
  const complaint = `lent reads do not engage on Node ${process.version}, so HTTP/2 and /1.1 take more CPU`;
  expect(await allocatedReads(), complaint).toBe(1);
});

it("reads the same bytes through `data` events where Node's internals differ", async () => {
  const withoutUserBuffers = (socket: any) =>
    Object.defineProperty(socket._handle, 'useUserBuffer', { value: undefined });
  expect(await allocatedReads(withoutUserBuffers)).toBe(WORDS.length);
});
