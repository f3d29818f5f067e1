import { wordAt } from '../../../wire/ip/flow-hash.js';
import type { IpPacket } from '../../../wire/ip/ip-packet.js';

/** Remembers one address, protocol and port: all that the policy reads of a packet. Packets come in runs. */
export class RemoteEnd {
  private version = 0;
  private protocol = 0;
  private port = 0;
  private readonly words = [0, 0, 0, 0];

  is({ version, protocol, bytes }: IpPacket, at: number, port: number): boolean {
    if (version !== this.version || protocol !== this.protocol || port !== this.port) return false;
    for (let i = version === 4 ? 0 : 3; i >= 0; i--) {
      if (this.words[i] !== wordAt(bytes, at + 4 * i)) return false;
    }
    return true;
  }

  set({ version, protocol, bytes }: IpPacket, at: number, port: number): void {
    this.version = version;
    this.protocol = protocol;
    this.port = port;
    for (let i = version === 4 ? 0 : 3; i >= 0; i--) this.words[i] = wordAt(bytes, at + 4 * i);
  }

  clear(): void {
    this.version = 0;
  }
}
