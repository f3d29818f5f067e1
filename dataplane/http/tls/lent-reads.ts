/**
 * A TLS socket makes a Buffer for each record that it reads, which costs more than decrypting it. Node's
 * `onread` option avoids that, but is not offered for an accepted socket, so this sets what the option sets.
 */
import type { TLSSocket } from 'node:tls';

interface Internals {
  isPaused(): boolean;
  [field: symbol]: unknown;
  _handle?: { useUserBuffer?(buffer: Buffer): void };
}

/** The largest record. */
const shared = Buffer.allocUnsafeSlow(16 * 1024);

/** Hands over all that the socket reads, in order. The bytes are lent for the call. */
export function readLent(socket: TLSSocket, onBytes: (bytes: Buffer) => void): void {
  let tried = false;
  socket.on('data', (bytes: Buffer) => {
    onBytes(bytes);
    if (tried || socket.readableLength > 0 || socket.isPaused()) return;
    tried = true;
    bypassStream(socket as unknown as Internals, onBytes);
  });
}

/** On a Node whose internals differ it does nothing, and `data` events go on. */
function bypassStream(socket: Internals, onBytes: (bytes: Buffer) => void): void {
  const fields = Object.getOwnPropertySymbols(socket);
  const [buffer, callback] = ['kBuffer', 'kBufferCb'].map((name) =>
    fields.find((field) => field.description === name),
  );
  if (!buffer || !callback || !socket._handle?.useUserBuffer) return;
  socket[buffer] = shared;
  socket[callback] = (size: number): boolean => {
    onBytes(size === shared.length ? shared : shared.subarray(0, size));
    // Node reads ahead once more after the last `data` event, which undoes a pause. False stops it again.
    return !socket.isPaused();
  };
  socket._handle.useUserBuffer(shared);
}
