/**
 * Without NET_ADMIN the kernel cuts a socket's buffers to `rmem_max` and `wmem_max`, and reports no error.
 */
import { addon } from '../../../io/addon.js';
import { SocketColumn } from '../../../native/boundary.js';

export const BUFFERS_CAPPED = 'SocketBuffersCapped';
/** The size that dataplane/native/src/udp/socket.rs asks for. */
const QUIC_BUFFER = 8 << 20;

/** What to tell the administrator, if the QUIC socket got less than it asked for. */
export function cappedBuffersWarning(quicSocket: number): string | undefined {
  const memory = new Float64Array(SocketColumn.Width);
  addon.socketMemory(quicSocket, memory);
  // The kernel reports twice what was set.
  const caps = Object.entries({
    'net.core.rmem_max': memory[SocketColumn.ReceiveBuffer]! / 2,
    'net.core.wmem_max': memory[SocketColumn.SendBuffer]! / 2,
  }).filter(([, bytes]) => bytes < QUIC_BUFFER);
  if (caps.length === 0) return undefined;
  const causes = caps.map(([name, bytes]) => `${name} is ${bytes}`).join(' and ');
  const remedy = caps.map(([name]) => `${name}=${QUIC_BUFFER}`).join(' ');
  return (
    `UDP socket buffers are capped, so bursts may lose packets: the proxy lacks NET_ADMIN, and ${causes}. ` +
    `Run "sysctl -w ${remedy}" on the node, and restart the proxy.`
  );
}
