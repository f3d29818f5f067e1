/** The client's TUN, configured through iproute2. All that is set hangs on the device and goes with it. */
import { covers, formatCidr, parseCidr, type Address, type Cidr } from '../../crds/address.js';
import { addon } from '../io/addon.js';
import { TunQueue, type TunReceiver } from '../io/tun-queue.js';
import { runCommand } from '../ip/node/command.js';
import { ClientError, messageOf, UsageError } from './client-error.js';
import { planRoutes } from './route-plan.js';

export interface DeviceState {
  readonly mtu: number;
  readonly addresses: readonly Cidr[];
  readonly routes: readonly Cidr[];
  /** A proxy's advertisement does not take a network that this machine is on; the user's --route may. */
  readonly sparesLocalNetworks: boolean;
  /** Addresses that must stay outside the tunnel. */
  readonly proxies: readonly Address[];
}

const NEEDS_PRIVILEGE = 'Run it with sudo. In a container, add the capability NET_ADMIN and /dev/net/tun.';

function adviceFor(failure: string): string {
  if (failure.includes('not permitted')) return NEEDS_PRIVILEGE;
  if (failure.includes('was not found')) return 'Install it, or use `masque udp`, which needs no device.';
  return 'Look for a clash with another VPN in `ip route`, or choose the routes with --route.';
}

async function ip(args: string[], input?: string): Promise<string> {
  try {
    return await runCommand('ip', args, input);
  } catch (error) {
    const [failure = ''] = messageOf(error).split('\n');
    throw new ClientError(
      `Cannot configure the device: ${failure.replace(/\.$/, '')}`,
      adviceFor(failure),
      true,
    );
  }
}

async function routesOfOtherDevices(name: string): Promise<{ cidr: Cidr; onLink: boolean }[]> {
  const tables = await Promise.all(['-4', '-6'].map((family) => ip([family, '-json', 'route', 'show'])));
  const routes: { dst: string; dev?: string; gateway?: string }[] = tables.flatMap((table) =>
    JSON.parse(table.trim() || '[]'),
  );
  return routes
    .filter(({ dst, dev }) => dst !== 'default' && dev !== name)
    .map(({ dst, dev, gateway }) => ({ cidr: parseCidr(dst), onLink: dev !== undefined && !gateway }));
}

const missingFrom = (from: readonly string[], items: readonly string[]): string[] => {
  const present = new Set(from);
  return items.filter((item) => !present.has(item));
};

export class TunDevice {
  readonly queue: TunQueue;
  private addresses: string[] = [];
  private routes: string[] = [];
  private up = false;
  private pending: Promise<unknown> = Promise.resolve();

  constructor(
    readonly name: string,
    receiver: TunReceiver,
  ) {
    if (!/^\w[\w.-]{0,14}$/.test(name)) {
      throw new UsageError(
        `${JSON.stringify(name)} cannot name a device`,
        'Give --interface up to 15 letters, digits, "_", "." and "-".',
      );
    }
    let fd: number;
    try {
      fd = addon.openTun(name, 1, true)[0]!;
    } catch (error) {
      throw new ClientError(`Cannot create the device ${name}: ${messageOf(error)}`, NEEDS_PRIVILEGE);
    }
    this.queue = new TunQueue(fd, receiver);
    addon.closeFd(fd);
  }

  /** Opening a TUN that exists would join it as one more queue, and take a share of its packets. */
  static async requireFree(name: string): Promise<void> {
    const links: { ifname: string }[] = JSON.parse(await ip(['-json', 'link', 'show']));
    if (!links.some(({ ifname }) => ifname === name)) return;
    throw new ClientError(
      `The device ${name} exists already`,
      'Stop the program that holds it, or choose another name with --interface.',
    );
  }

  /** Changes are made in the order of the calls. */
  configure(state: DeviceState): Promise<void> {
    const done = this.pending.then(() => this.apply(state));
    this.pending = done.catch(() => {});
    return done;
  }

  private async apply({ mtu, proxies, ...state }: DeviceState): Promise<void> {
    const dev = `dev ${this.name}`;
    // Without a link-local address the kernel sends no router solicitations, which the proxy would drop.
    // This fails where IPv6 is off, and is then not needed.
    if (!this.up) await ip(['link', 'set', 'dev', this.name, 'addrgenmode', 'none']).catch(() => {});

    const addresses = state.addresses.map(formatCidr);
    const others = await routesOfOtherDevices(this.name);
    const spared = others.filter(({ onLink }) => onLink && state.sparesLocalNetworks);
    const wanted = state.routes
      .filter((route) => state.addresses.some(({ version }) => version === route.version))
      .filter((route) => !spared.some(({ cidr }) => covers(cidr, route)));
    const existing = others.map(({ cidr }) => cidr);
    const routes = planRoutes(wanted, proxies, existing).map(formatCidr);
    // Add before removing, so that no packet meant for the tunnel leaves beside it. Addresses go last,
    // because the kernel drops the routes of a device that loses its only one.
    const commands = [
      `link set ${dev} mtu ${mtu} up`,
      ...missingFrom(this.addresses, addresses).map(
        (address) => `address replace ${address} ${dev}${address.includes(':') ? ' nodad' : ''}`,
      ),
      ...missingFrom(this.routes, routes).map((route) => `route replace ${route} ${dev}`),
      ...missingFrom(routes, this.routes).map((route) => `route delete ${route} ${dev}`),
      ...missingFrom(addresses, this.addresses).map((address) => `address delete ${address} ${dev}`),
    ];
    await ip(['-batch', '-'], `${commands.join('\n')}\n`);
    this.up = true;
    this.addresses = addresses;
    this.routes = routes;
  }

  close(): void {
    this.queue.close();
  }
}
