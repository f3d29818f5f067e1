// No command of ours carries TCP, so this opens a plain CONNECT with the client's own modules.
// Usage: connect-tcp.js FLAGS_AS_JSON HOST:PORT TEXT. Sends TEXT, half-closes, and prints all that comes back.
import { parseTarget } from '../../../dist/dataplane/client/host-port.js';
import { tcpRequest } from '../../../dist/dataplane/client/requests.js';
import { linkToAny } from '../../../dist/dataplane/client/session.js';
import { loadSettings } from '../../../dist/dataplane/cli/client-flags.js';

const [flags, target, text] = process.argv.slice(2);
const settings = loadSettings(JSON.parse(flags));

function talk(stream) {
  stream.receiver = {
    onData: (bytes, start, end) => process.stdout.write(bytes.toString('utf8', start, end)),
    onEnd: () => process.stdout.write('', () => process.exit(0)),
    onWritable() {},
    onClose(error) {
      if (error) throw error;
    },
  };
  stream.write(Buffer.from(text), 0, Buffer.byteLength(text));
  stream.end();
}

const attach = (link) => link.request(tcpRequest(settings, parseTarget(target)), talk);
await linkToAny(settings, { attach }, new AbortController().signal);
