/** `masque ip` at the far end of an emulated path, and TCP through it. */
import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import { expect } from 'vitest';
import { emulatedPath, type PathConditions } from '../../lab/emulated-path.js';
import { startProxy, TARGET, tcpTarget, type Family, type Lab } from '../../lab/index.js';
import { masqueIp, proxyFlags, textOf } from '../client/masque-client.js';

export type Way = 'download' | 'upload';

export async function vpnPath(lab: Lab, conditions: PathConditions) {
  const path = await emulatedPath(lab, conditions);
  const proxy = await startProxy(path.proxy, {
    pools: { clients: { cidrs: ['10.77.0.0/24', 'fd77::/120'] } },
  });

  const connect = async (address = proxy.address) =>
    (await masqueIp(path.client, [...proxyFlags({ ...proxy, address }), '--http', '3'])).program;

  /** Opens a TCP connection through the tunnel. Each call of what it gives moves that many bytes, and checks them. */
  async function open(family: Family, way: Way) {
    const { promise: accepted, resolve: serve } = deferred<Socket>();
    const target = await tcpTarget(path.target, TARGET[family], { serve });
    const ends = [await path.client.connect(target.address, target.port), await accepted];
    const [from, to] = way === 'upload' ? ends : ends.reverse();
    const chunks = to![Symbol.asyncIterator]();
    return async (size: number) => {
      const sent = randomBytes(size);
      from!.write(sent);
      const received: Buffer[] = [];
      for (let length = 0; length < size; length += received.at(-1)!.length)
        received.push((await chunks.next()).value);
      expect(Buffer.concat(received).equals(sent), `the ${way} from ${textOf(target)}`).toBe(true);
    };
  }

  return { path, proxy, connect, open };
}

function deferred<T>() {
  let resolve!: (value: T) => void;
  return { promise: new Promise<T>((settle) => (resolve = settle)), resolve };
}
