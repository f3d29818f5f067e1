// Keeps a host's namespaces alive, and opens sockets in them for the test. A socket stays in the
// namespace where it was made, whichever process holds it.
import { openSocket } from './open-socket.js';

process.on('message', async ({ id, request }) => {
  try {
    const socket = await openSocket(request);
    // Node itself closes the sender's copy of a TCP connection.
    process.send({ id }, socket, () => request.kind !== 'connect' && socket.close());
  } catch (error) {
    process.send({ id, error: { message: error.message, code: error.code } });
  }
});
process.send({ id: 0 });
