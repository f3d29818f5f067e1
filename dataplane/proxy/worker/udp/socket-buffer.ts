/** The receive buffer of a tunnel's UDP socket, which draws on the memory budget. */
import type { UdpSocket } from '../../../io/udp-socket.js';
import { Window, type WindowKind } from '../../../memory/window.js';
import type { Tunnel } from '../tunnel/tunnel.js';

/** RFC 9298 section 5. */
export const MAX_UDP_PAYLOAD = 65_527;

/** With the kernel's overhead. `least` holds about 28 full packets, and `most` a few milliseconds of a fast flow. */
const RECEIVE_BUFFER: WindowKind = { least: 64 * 1024, ample: 2 << 20, most: 2 << 20, inKernel: true };
/** About what the kernel counts for a packet beside its payload. */
export const PACKET_OVERHEAD = 1024;

/** Sizes the socket's buffer, and sets the tunnel's `onClose` to give up both and then call `onClose`. */
export function holdSocket(tunnel: Tunnel, socket: UdpSocket, onClose?: () => void): Window {
  const buffer = new Window(tunnel.account, RECEIVE_BUFFER, {
    onResize: (size) => socket.setReceiveBuffer(size),
  });
  tunnel.onClose = () => {
    buffer.close();
    socket.close();
    onClose?.();
  };
  buffer.open();
  if (buffer.size === RECEIVE_BUFFER.least) socket.setReceiveBuffer(buffer.size);
  return buffer;
}
