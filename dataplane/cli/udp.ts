/** `masque udp`. */
import { printable } from '../base/terminal-text.js';
import { formatEndpoint, parseListen, parseTarget } from '../client/host-port.js';
import { exchangeUdp } from '../client/udp-exchange.js';
import { forwardUdp } from '../client/udp-forwarder.js';
import { loadSettings, type TunnelFlags } from './client-flags.js';

export interface UdpFlags extends TunnelFlags {
  readonly listen?: string;
  readonly ecn?: boolean;
  readonly send?: string;
}

export async function runUdp(targetText: string, flags: UdpFlags, stop: AbortSignal): Promise<void> {
  const target = parseTarget(targetText);
  const local = parseListen(flags.listen ?? '0');
  const settings = loadSettings({ ...flags, udpTemplate: flags.template }, 'udp');
  const options = { target, ecn: flags.ecn, capsulesOnly: flags.capsules };
  if (flags.send === undefined) {
    return forwardUdp(settings, local, options, stop, (bound) =>
      console.log(`Forwarding ${formatEndpoint(bound)} to ${formatEndpoint(target)}`),
    );
  }
  const reply = await exchangeUdp(settings, options, Buffer.from(flags.send), stop);
  process.stdout.write(`${reply.replace(/\n$/, '').split('\n').map(printable).join('\n')}\n`);
}
