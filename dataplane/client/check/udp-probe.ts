/** Sends a few packets through a UDP tunnel, and notes what comes back. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { ResponseHead } from '../../wire/http-message.js';
import { CE, ECN_MASK, ECT_0, ECT_1, NOT_ECT, type Endpoint } from '../../wire/packet.js';
import type { ProxyLink } from '../proxy-link.js';
import { udpRequest } from '../requests.js';
import type { ClientSettings } from '../settings.js';

/** Five tries over 2.5 s outlast a lost packet and a long round trip. */
export const TRIES = 5;
export const TRY_INTERVAL_MS = 500;
const CODEPOINTS = [NOT_ECT, ECT_1, ECT_0, CE];

export interface UdpObservation {
  readonly response: ResponseHead;
  readonly answered: boolean;
  readonly ecnNegotiated: boolean;
  /** Each codepoint came back on the packet that it was sent on. */
  readonly marksReturned: boolean;
}

/**
 * A DNS query for the root's name servers, without recursion: a DNS server and an echo both answer it,
 * and both repeat its ID, which here is the codepoint that the packet is sent with.
 */
export function query(codepoint: number): Buffer {
  return Buffer.from([0, codepoint, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1]);
}

export async function probeUdp(
  link: ProxyLink,
  settings: ClientSettings,
  target: Endpoint,
  options: { capsulesOnly?: boolean; ecn?: boolean },
): Promise<UdpObservation> {
  /** From the codepoint that a packet left with to the one that it came back with. */
  const returned = new Map<number | undefined, number>();
  const complete = new AbortController();
  let codepoints = [NOT_ECT];
  let response!: ResponseHead;
  const channel = await link.openChannel(
    udpRequest(link.proxy, settings, target, options.ecn),
    {
      onDatagram(context, bytes, start, end, tos) {
        if (context !== 0) return;
        returned.set(end - start > 1 ? bytes[start + 1] : undefined, tos & ECN_MASK);
        if (returned.size >= codepoints.length) complete.abort();
      },
      onClose: () => complete.abort(),
    },
    { capsulesOnly: options.capsulesOnly, onOpen: (_, head) => (response = head) },
  );

  if (channel.ecn) codepoints = CODEPOINTS;
  for (let tries = 0; tries < TRIES && !complete.signal.aborted; tries++) {
    for (const codepoint of codepoints.filter((codepoint) => !returned.has(codepoint))) {
      const payload = query(codepoint);
      channel.send(0, payload, 0, payload.length, codepoint);
    }
    await sleep(TRY_INTERVAL_MS, undefined, { signal: complete.signal }).catch(() => {});
  }
  channel.close();
  return {
    response,
    answered: returned.size > 0,
    ecnNegotiated: channel.ecn,
    marksReturned: CODEPOINTS.every((codepoint) => returned.get(codepoint) === codepoint),
  };
}
