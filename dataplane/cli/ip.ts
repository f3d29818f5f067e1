/** `masque ip`. */
import { parseCidr } from '../../crds/address.js';
import { messageOf, UsageError } from '../client/client-error.js';
import { runIpTunnel, type IpOptions } from '../client/ip-tunnel.js';
import { IPV6_MIN_MTU, MAX_PACKET } from '../wire/ip/ip-packet.js';
import { loadSettings, type TunnelFlags } from './client-flags.js';

export interface IpFlags extends TunnelFlags {
  readonly interface: string;
  readonly route?: string[];
  readonly routes: boolean;
  readonly mtu?: string;
}

function readOptions(flags: IpFlags): IpOptions {
  const largestMtu = Number(flags.mtu ?? MAX_PACKET);
  if (!Number.isInteger(largestMtu) || largestMtu < IPV6_MIN_MTU || largestMtu > MAX_PACKET) {
    throw new UsageError(
      `${JSON.stringify(flags.mtu)} is not an MTU`,
      `Give --mtu a number from ${IPV6_MIN_MTU} to ${MAX_PACKET}.`,
    );
  }
  try {
    const routes = flags.routes ? flags.route?.map(parseCidr) : [];
    return { name: flags.interface, routes, largestMtu, capsulesOnly: flags.capsules };
  } catch (error) {
    throw new UsageError(messageOf(error), 'Give --route one CIDR; repeat the flag for more.');
  }
}

export async function runIp(flags: IpFlags, stop: AbortSignal): Promise<void> {
  const options = readOptions(flags);
  const settings = loadSettings({ ...flags, ipTemplate: flags.template }, 'ip');
  await runIpTunnel(settings, options, stop, (summary) => console.log(summary));
}
