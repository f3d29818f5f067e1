/** A topology whose client is at the far end of a path with delay, loss, reordering and a bottleneck. */
import { goPrograms } from '../tools/go.js';
import type { NamespaceHost } from './host.js';
import type { Lab } from './lab.js';
import { addressLink, link, type Link, PROXY, type Topology } from './network.js';
import { Scripted } from './scripted.js';

/** Both directions have the same. What is left out is off. */
export interface PathConditions {
  /** The bottleneck, and the depth of its drop-tail queue. */
  mbit?: number;
  queueMs?: number;
  roundTripMs?: number;
  lossPercent?: number;
  /** This share of the packets is `lateMs` late, and is overtaken. */
  latePercent?: number;
  lateMs?: number;
  /** Larger packets vanish, with no ICMP error. */
  mtu?: number;
}

export interface EmulatedPath extends Topology {
  router: NamespaceHost;
  /** Replaces all of the conditions. */
  set(conditions: PathConditions): Promise<void>;
}

/** Deep enough that a device's own queue is never where packets are lost. */
const DEVICE_QUEUE = 10_000;

async function emulatedLink(
  router: NamespaceHost,
  client: NamespaceHost,
): Promise<[Link, EmulatedPath['set']]> {
  const program = `${await goPrograms('test/lab/path-emulator')}/path-emulator`;
  const emulator = new Scripted(router.spawn(program, ['to-client', 'to-router']));
  const set = (path: PathConditions) => emulator.call('set', { path });
  await set({});
  await router.sh(`
    ip link set to-client txqueuelen ${DEVICE_QUEUE}
    ip link set to-router txqueuelen ${DEVICE_QUEUE} netns ${client.pid}`);
  return [await addressLink(router, client, 3), set];
}

/**
 * client ~~ router -- proxy -- target. `access` is the emulated link, with the router as `a`. The client has a
 * route to the proxy alone.
 */
export async function emulatedPath(lab: Lab, conditions: PathConditions = {}): Promise<EmulatedPath> {
  const [client, router, proxy, target] = await Promise.all([
    lab.host('client'),
    lab.host('router'),
    lab.host('proxy'),
    lab.host('target'),
  ]);
  for (const host of [router, proxy])
    await host.sysctl({ 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 });
  const [core, egress, [access, set]] = await Promise.all([
    link(proxy, router, 1),
    link(proxy, target, 2),
    emulatedLink(router, client),
  ]);
  for (const family of ['ipv4', 'ipv6'] as const) {
    await client.sh(`ip route add ${PROXY[family]} dev ${access.b.device}`);
    await proxy.sh(`ip route add ${access.b[family]} via ${core.b[family]}`);
  }
  await set(conditions);
  return { client, router, proxy, target, access, egress, set };
}
