/**
 * The addresses at which the node itself receives packets. They come from netlink, since
 * `os.networkInterfaces` leaves out interfaces that are down (kube-proxy keeps addresses on one), broadcast
 * and anycast addresses, and ranges made local by a route.
 */
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Address, type Cidr, formatAddress, parseAddress } from '../../../../crds/address.js';
import { addon } from '../../../io/addon.js';
import { fromPrefix } from '../../../io/netlink.js';

/** The first change is read at once. Those that follow within this time are taken together. */
const LEAST_GAP_MS = 100;
/** After a reading that failed, and between readings where the kernel gives no notices. */
const RETRY_MS = 2000;

/** An address that two devices hold is listed for each. */
export interface NodeAddress extends Cidr {
  readonly device: string;
  /** Given to the device, unlike a broadcast or anycast address, or a range made local by a route. */
  readonly assigned?: boolean;
}

/** A local default route is how transparent proxies catch marked packets. It claims no address. */
export async function localPrefixes(): ReturnType<typeof addon.localPrefixes> {
  return (await addon.localPrefixes()).filter(({ prefix }) => prefix > 0);
}

/** The address that the node would send from, if it has a route to `target`. */
export function sourceToward(target: Address): Address | undefined {
  return parseAddress(addon.sourceToward(formatAddress(target)) ?? '');
}

/** Calls back when the addresses may have changed. The result stops that. */
function onNotice(notify: () => void): () => void {
  try {
    const notices = new net.Socket({ fd: addon.openAddressNotices(), writable: false });
    notices.on('data', notify).on('error', notify).unref();
    return () => void notices.destroy();
  } catch {
    // A sandbox may refuse the subscription.
    const timer = setInterval(notify, RETRY_MS).unref();
    return () => clearInterval(timer);
  }
}

/** Reports the addresses before it resolves, and again when they change. The result stops the watch. */
export async function watchNodeAddresses(report: (addresses: NodeAddress[]) => void): Promise<() => void> {
  let known: string | undefined;
  let stale = false;
  let reading = true;
  let stopped = false;

  const read = async (): Promise<void> => {
    const prefixes = await localPrefixes();
    const key = JSON.stringify(prefixes);
    if (key === known || stopped) return;
    report(
      prefixes.map((entry) => ({
        ...fromPrefix(entry),
        device: entry.device,
        assigned: entry.subnet !== undefined,
      })),
    );
    known = key;
  };
  const catchUp = async (): Promise<void> => {
    reading = true;
    while (stale && !stopped) {
      stale = false;
      // Out of file descriptors, say, the last list stays in force until a later reading succeeds.
      const failed = await read().then(
        () => false,
        () => true,
      );
      stale ||= failed;
      await sleep(failed ? RETRY_MS : LEAST_GAP_MS, undefined, { ref: false });
    }
    reading = false;
  };

  // Subscribed first, so that no change falls between that and the first reading.
  const unsubscribe = onNotice(() => {
    stale = true;
    if (!reading) void catchUp();
  });
  await read().catch((error) => {
    unsubscribe();
    throw error;
  });
  void catchUp();
  return () => {
    stopped = true;
    unsubscribe();
  };
}
