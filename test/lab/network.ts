import type { NamespaceHost } from './host.js';
import type { Lab } from './lab.js';

export type Family = 'ipv4' | 'ipv6';
export const FAMILIES: Family[] = ['ipv4', 'ipv6'];

/** One end of a link. */
export class Interface {
  constructor(
    readonly host: NamespaceHost,
    readonly device: string,
    readonly ipv4: string,
    readonly ipv6: string,
  ) {}

  /** Makes what leaves by this end pass a bottleneck with a queue of the given depth. */
  async shape({ mbit, queueMs }: { mbit: number; queueMs: number }): Promise<void> {
    await this.host.sh(
      `tc qdisc replace dev ${this.device} root tbf rate ${mbit}mbit burst 6k latency ${queueMs}ms`,
    );
  }

  async unshape(): Promise<void> {
    await this.host.sh(`tc qdisc del dev ${this.device} root`);
  }

  async setMtu(mtu: number): Promise<void> {
    await this.host.sh(`ip link set ${this.device} mtu ${mtu}`);
  }
}

export class Link {
  constructor(
    readonly a: Interface,
    readonly b: Interface,
  ) {}

  /** Silently drops matching packets in both directions, until the returned function is called. */
  async drop(match = ''): Promise<() => Promise<void>> {
    const restores = await Promise.all(
      [this.a, this.b].map(async ({ host, device }) => {
        // Otherwise a GSO batch crosses a veth whole, and is matched as one long packet.
        await host.sh(`ip link set ${device} gso_max_segs 1`);
        return host.drop(`iifname "${device}" ${match}`);
      }),
    );
    return async () => void (await Promise.all(restores.map((restore) => restore())));
  }

  /** Loses this share of the TCP and UDP packets each way, at random. */
  lose(percent: number): Promise<() => Promise<void>> {
    return this.drop(`meta l4proto { tcp, udp } numgen random mod 100 lt ${percent}`);
  }
}

/** The documentation ranges, so that no test address is anyone's real one. */
const IPV4_SUBNETS = ['192.0.2', '198.51.100', '203.0.113'];

/**
 * Joins two hosts by a veth on subnet 1, 2 or 3, as .1 and ::1 at `a` and .2 and ::2 at `b`.
 * Each end is named after the host that it leads to.
 */
export async function link(a: NamespaceHost, b: NamespaceHost, subnet: 1 | 2 | 3): Promise<Link> {
  await a.sh(`ip link add to-${b.name} type veth peer name to-${a.name} netns ${b.pid}`);
  return addressLink(a, b, subnet);
}

/** As `link`, for devices that exist. */
export async function addressLink(a: NamespaceHost, b: NamespaceHost, subnet: 1 | 2 | 3): Promise<Link> {
  const end = (host: NamespaceHost, peer: NamespaceHost, n: number) =>
    new Interface(host, `to-${peer.name}`, `${IPV4_SUBNETS[subnet - 1]}.${n}`, `2001:db8:${subnet}::${n}`);
  const ends = [end(a, b, 1), end(b, a, 2)] as const;
  await Promise.all(
    ends.map(({ host, device, ipv4, ipv6 }) =>
      host.sh(`
        ip address add ${ipv4}/24 dev ${device}
        ip address add ${ipv6}/64 dev ${device} nodad
        ip link set ${device} up`),
    ),
  );
  // The kernel notices a carrier up to a second late, and drops what is sent before. Asking hurries it.
  await Promise.all(ends.map(({ host, device }) => host.sh(`ip link show ${device}`)));
  return new Link(...ends);
}

export interface Topology {
  client: NamespaceHost;
  proxy: NamespaceHost;
  target: NamespaceHost;
  /** `a` is the proxy's end and `b` the client's. */
  access: Link;
  /** `a` is the proxy's end and `b` the target's. */
  egress: Link;
}

export const CLIENT = { ipv4: '192.0.2.2', ipv6: '2001:db8:1::2' };
export const PROXY = { ipv4: '192.0.2.1', ipv6: '2001:db8:1::1' };
export const PROXY_EGRESS = { ipv4: '198.51.100.1', ipv6: '2001:db8:2::1' };
export const TARGET = { ipv4: '198.51.100.2', ipv6: '2001:db8:2::2' };

/** client -- proxy -- target. No host has a default route, so only a tunnel joins the outer two. */
export async function topology(lab: Lab): Promise<Topology> {
  const [client, proxy, target] = await Promise.all([
    lab.host('client'),
    lab.host('proxy'),
    lab.host('target'),
  ]);
  await proxy.sysctl({ 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 });
  const [access, egress] = await Promise.all([link(proxy, client, 1), link(proxy, target, 2)]);
  return { client, proxy, target, access, egress };
}

export function hostPort(address: string, port: number): string {
  return address.includes(':') ? `[${address}]:${port}` : `${address}:${port}`;
}
