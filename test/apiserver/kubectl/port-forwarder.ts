/** The one thing that the plugin needs of a kubelet: port-forward over WebSocket, here to loopback. */
import { once } from 'node:events';
import https from 'node:https';
import net, { type AddressInfo } from 'node:net';
import { WebSocketServer } from 'ws';
import { serverCertificate, type Lab } from '../../lab/index.js';

const [DATA, ERROR] = [0, 1];

/** Forwards only to the `open` ports, and gives its own. */
export async function portForwarder(lab: Lab, open: number[]): Promise<number> {
  const { cert, key } = await serverCertificate(lab);
  const server = https.createServer({ cert, key });
  const handleProtocols = () => 'v4.channel.k8s.io';
  new WebSocketServer({ server, handleProtocols }).on('connection', (webSocket, request) => {
    const port = Number(new URL(request.url!, 'https://kubelet').searchParams.get('port'));
    const send = (channel: number, data: Buffer) => webSocket.send(Buffer.concat([Buffer.of(channel), data]));
    for (const channel of [DATA, ERROR]) send(channel, Buffer.of(port & 0xff, port >> 8));
    if (!open.includes(port)) {
      send(ERROR, Buffer.from(`error forwarding port ${port}: connection refused`));
      return webSocket.close();
    }
    const socket = net.connect(port, '127.0.0.1');
    socket
      .on('data', (data) => send(DATA, data))
      .on('close', () => webSocket.close())
      .on('error', () => {});
    webSocket
      .on('message', (message: Buffer) => socket.write(message.subarray(1)))
      .on('close', () => socket.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  lab.defer(() => void server.close());
  return (server.address() as AddressInfo).port; // a TCP server has no path
}
