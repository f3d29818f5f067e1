// Usage: node lent-reads-probe.js CERT KEY
// Prints whether this Node reads an accepted TLS socket into one reused buffer, or allocates for each read.
import { once } from 'node:events';
import fs from 'node:fs';
import tls from 'node:tls';
import { readLent } from '../../../dist/dataplane/http/tls/lent-reads.js';

const [cert, key] = process.argv.slice(2).map((file) => fs.readFileSync(file));
const reads = [];
const server = tls.createServer({ cert, key }, (socket) =>
  readLent(socket, (bytes) => {
    reads.push(bytes);
    socket.write('more');
  }),
);
await once(server.listen(0, '127.0.0.1'), 'listening');
const client = tls.connect({ host: '127.0.0.1', port: server.address().port, rejectUnauthorized: false });
for (const text of ['a', 'b', 'c']) {
  client.write(text);
  await once(client, 'data');
}
// The first read is always allocated. If the others are lent, the third has overwritten the second.
console.log(reads[1].toString() === 'c' ? 'lent' : 'allocated');
process.exit();
