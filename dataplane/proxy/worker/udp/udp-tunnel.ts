import { isIPv6 } from 'node:net';
import type { Channel, ChannelReceiver } from '../../../channel/channel.js';
import { threadEngine } from '../../../io/engine.js';
import { failedWith } from '../../../io/error-code.js';
import { UdpSocket, type UdpReceiver } from '../../../io/udp-socket.js';
import { Window, type WindowKind } from '../../../memory/window.js';
import { dropCounter } from '../../../telemetry/counters.js';
import type { Refusal } from '../../../wire/proxy-status.js';
import type { SocketGrant } from '../../grant.js';
import type { Tunnel } from '../tunnel/tunnel.js';

/** RFC 9298 section 5. */
const MAX_UDP_PAYLOAD = 65_527;

/** As the kernel counts. The least takes some 28 full packets, and the most some milliseconds of a fast flow. */
const RECEIVE_BUFFER: WindowKind = { least: 64 * 1024, ample: 2 << 20, most: 2 << 20, inKernel: true };
/** About what the kernel counts for a packet beside its payload. */
const PACKET_OVERHEAD = 1024;

const tooLarge = dropCounter('to_client', 'too_large');

/** CONNECT-UDP: one connected socket, so the kernel lets in only what the target sends. */
class UdpTunnel implements ChannelReceiver, UdpReceiver {
  private readonly socket: UdpSocket;
  private readonly buffer: Window;
  private channel!: Channel;

  constructor(
    private readonly tunnel: Tunnel,
    address: string,
    port: number,
  ) {
    this.socket = UdpSocket.connect(threadEngine(), { address, port }, this);
    this.buffer = new Window(tunnel.account, RECEIVE_BUFFER, {
      onResize: (size) => this.socket.setReceiveBuffer(size),
    });
  }

  accept(nextHop: string): void {
    this.tunnel.onClose = () => {
      this.buffer.close();
      this.socket.close();
    };
    this.buffer.open();
    if (this.buffer.size === RECEIVE_BUFFER.least) this.socket.setReceiveBuffer(this.buffer.size);
    this.channel = this.tunnel.acceptDatagrams(this, { nextHop });
  }

  onDatagram(_context: number, bytes: Buffer, start: number, end: number, tos: number): void {
    if (end - start > MAX_UDP_PAYLOAD) return this.tunnel.close('a payload is too long for UDP', 'malformed');
    if (this.tunnel.admitToTarget(end - start, tos)) this.socket.send(bytes, start, end, tos);
  }

  onPacket(bytes: Buffer, start: number, end: number, tos: number, count: number): void {
    this.buffer.use(end - start + count * PACKET_OVERHEAD);
    if (!this.channel.ecn) tos = 0;
    const size = (end - start) / count;
    const admitted = this.tunnel.admitRunToClient(size, tos, count);
    if (admitted > 0 && !this.channel.send(0, bytes, start, start + admitted * size, tos, admitted))
      tooLarge.add(admitted);
  }

  /** The socket is no longer usable, so the stream must close (RFC 9298 section 3.1). */
  onError(error: Error): void {
    this.tunnel.close(`the target is unreachable: ${error.message}`, 'connect-error');
  }
}

/** Takes the first address that the node has a route to. */
export function openUdpTunnel(tunnel: Tunnel, { addresses, port }: SocketGrant): void {
  let failure: unknown = '';
  for (const address of addresses) {
    let udp;
    try {
      udp = new UdpTunnel(tunnel, address, port);
    } catch (error) {
      failure = error;
      continue;
    }
    return udp.accept(isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`);
  }
  tunnel.refuse(refusalFor(failure));
}

/** EAGAIN is for ports, ENOMEM and ENOBUFS for memory, ENFILE and EMFILE for descriptors. */
function refusalFor(failure: unknown): Refusal {
  const details = failure instanceof Error ? failure.message : String(failure);
  return failedWith(failure, 'EAGAIN', 'ENOMEM', 'ENOBUFS', 'ENFILE', 'EMFILE')
    ? { status: 503, error: 'connection_limit_reached', details }
    : { status: 502, error: 'destination_ip_unroutable', details };
}
