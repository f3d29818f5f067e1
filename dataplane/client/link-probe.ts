/**
 * Sends RFC 9484's probe (section 7.2): an ICMPv6 echo request to every node of the link, as large as a packet
 * must or may be. QUIC learns that its path has narrowed only from large packets that are lost, and a client
 * that downloads sends no other.
 */
import type { Channel } from '../channel/channel.js';
import { passageOf, sendIpPacket } from '../channel/ip-link.js';
import { buildProbe, isProbeReply } from '../wire/ip/icmp.js';
import { IpPacket, IPV6_MIN_MTU, MAX_PACKET } from '../wire/ip/ip-packet.js';

/** QUIC wants four losses before it believes them. */
const PROBES_IN_ROUND = 8;
const ROUND_INTERVAL_MS = 5000;

const scratch = Buffer.alloc(MAX_PACKET);
const packet = new IpPacket();

/** One tunnel's probes. A round of them ends at the first answer. */
export class LinkProbe {
  private size = IPV6_MIN_MTU;
  private left = PROBES_IN_ROUND;
  private roundBegan = performance.now();
  /** A proxy that has never answered gets no second round. */
  private answered = false;
  private traffic = false;

  /** Takes every packet from the proxy. Returns whether it answers a probe. */
  onPacket(bytes: Buffer, start: number, end: number): boolean {
    if (this.left > 0 && packet.parse(bytes, start, end) && isProbeReply(packet)) {
      this.answered = true;
      this.left = 0;
      return true;
    }
    this.traffic = true;
    return false;
  }

  /** Call it a few times a second. An idle tunnel is not probed. `mtu` is the device's. */
  tick(channel: Channel, mtu: number): void {
    const now = performance.now();
    if (this.answered && this.traffic && now - this.roundBegan >= ROUND_INTERVAL_MS) {
      [this.size, this.left, this.roundBegan, this.traffic] = [mtu, PROBES_IN_ROUND, now, false];
    }
    if (this.left === 0) return;
    this.left--;
    const carried = channel.maxPayload(0);
    packet.parse(scratch, 0, buildProbe(Math.max(IPV6_MIN_MTU, Math.min(this.size, carried)), scratch));
    sendIpPacket(channel, packet, passageOf(packet, carried), carried);
  }
}
