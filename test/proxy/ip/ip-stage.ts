import { expect } from 'vitest';
import * as lab from '../../lab/vitest.js';
import { connectIpClient } from '../../peers/index.js';
import { echoRequest, ip, read } from '../../unit/wire/ip-packets.js';
import { networkStage } from '../stage.js';

export const POOL = ['10.77.0.0/24', 'fd77::/112'];

export function ipStage(owner: lab.Lab, options: lab.ProxyOptions = {}) {
  return networkStage(owner, { pools: { clients: { cidrs: POOL } }, ...options });
}

/** A tunnel of connect-ip-go's, once it has its addresses and routes. */
export async function openTunnel(host: lab.Host, proxy: lab.ProxyEndpoint, path?: string) {
  const client = await connectIpClient(host, proxy, { path });
  const addresses = (await client.assigned()).map(({ prefix }) => prefix.split('/')[0]!);
  return {
    client,
    routes: await client.routes(),
    ipv4: addresses.find((address) => !address.includes(':'))!,
    ipv6: addresses.find((address) => address.includes(':'))!,
    async exchange(packet: Buffer) {
      await client.send(packet);
      return read(await client.receive());
    },
  };
}

type Tunnel = Awaited<ReturnType<typeof openTunnel>>;

export async function expectPing(tunnel: Tunnel): Promise<void> {
  const reply = await tunnel.exchange(ip(tunnel.ipv4, lab.TARGET.ipv4, 1, echoRequest(lab.TARGET.ipv4, 1)));
  expect([reply.from, reply.payload[0]]).toEqual([lab.TARGET.ipv4, 0]);
}

/** What a router would be told for `egress: Routed`. */
export async function routeToProxy(target: lab.Host, cidrs: string[]): Promise<void> {
  const via = (cidr: string) => lab.PROXY_EGRESS[cidr.includes(':') ? 'ipv6' : 'ipv4'];
  await target.sh(cidrs.map((cidr) => `ip route add ${cidr} via ${via(cidr)}`).join('\n'));
}

const RAW_ECHO = `
import socket, sys
address, protocol = sys.argv[1], int(sys.argv[2])
v6 = ':' in address
raw = socket.socket(socket.AF_INET6 if v6 else socket.AF_INET, socket.SOCK_RAW, protocol)
raw.bind((address, 0))
print('ready', flush=True)
while True:
    data, sender = raw.recvfrom(2000)
    raw.sendto((data if v6 else data[20:]) + b' from ' + sender[0].encode(), sender)
`;

/** Answers each payload of an IP protocol with itself and " from ADDRESS". */
export async function rawEcho(host: lab.Host, address: string, protocol: number): Promise<void> {
  await host.spawn('python3', ['-IS', '-c', RAW_ECHO, address, String(protocol)]).waitForOutput(/ready/);
}

/** The path MTU that a host has learnt from an ICMP error. */
export function learntMtu(host: lab.Host, destination: string): Promise<number> {
  return lab.waitFor(`a path MTU to ${destination}`, async () =>
    Number(/mtu (\d+)/.exec(await host.sh(`ip route get ${destination}`))?.[1]),
  );
}
