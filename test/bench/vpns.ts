/** IP tunnels from the client's host to the target: ours, and wireguard-go. */
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { MASQUE, PROXY, TARGET, waitFor, type NamespaceHost, type Topology } from '../lab/index.js';
import { goPrograms } from '../tools/go.js';
import type { Bench } from './bench.js';
import { OURS } from './contenders.js';

export const VPNS = [OURS, 'wireguard-go'] as const;

/** A second address of the target, so that both tunnels can be up at once. */
const BEHIND_WIREGUARD = '198.51.100.3';
const WIREGUARD_PORT = 51_820;

async function masqueTunnel(bench: Bench, net: Topology): Promise<string> {
  const options = { under: [], pools: { clients: { cidrs: ['10.77.0.0/24'] } } };
  const { url, caFile, token } = (await bench.start(OURS, net.proxy, options)).proxy!;
  const flags = [
    '--proxy',
    url,
    '--ca',
    caFile,
    '--token',
    token,
    '--http',
    '3',
    '--route',
    `${TARGET.ipv4}/32`,
  ];
  await net.client.spawn(bench.node, [MASQUE, 'ip', ...flags]).waitForOutput(/is up/);
  return TARGET.ipv4;
}

function wireguardKeys() {
  const { d, x } = generateKeyPairSync('x25519').privateKey.export({ format: 'jwk' });
  const hex = (key?: string) => Buffer.from(key!, 'base64url').toString('hex');
  return { secret: hex(d), shared: hex(x) };
}

async function wireguardEnd(
  host: NamespaceHost,
  address: string,
  settings: Record<string, string | number>,
  under: string[] = [],
) {
  await host.sh('mount -t tmpfs tmpfs /run'); // For its control socket, in this host alone.
  const [file, ...args] = [...under, `${await goPrograms('test/bench/wireguard-go')}/wireguard`, '-f', 'wg0'];
  const { pid } = host.spawn(file!, args);
  const controlSocket = `/proc/${pid}/root/run/wireguard/wg0.sock`;
  const control = await waitFor('wireguard-go', async () => {
    const socket = connect(controlSocket);
    await once(socket, 'connect');
    return socket;
  });
  const lines = Object.entries({ set: 1, listen_port: WIREGUARD_PORT, ...settings }).map(
    ([k, v]) => `${k}=${v}\n`,
  );
  control.end(`${lines.join('')}\n`);
  const answer = String(await once(control, 'data'));
  if (!answer.startsWith('errno=0')) throw new Error(`wireguard-go refused its settings: ${answer}`);
  await host.sh(`ip address add ${address}/24 dev wg0; ip link set wg0 up`);
  return { pid, controlSocket };
}

/** Like ours, it masquerades its clients. They are to have addresses in 10.78.0.0/24. */
export async function wireguardServer(
  host: NamespaceHost,
  under?: string[],
  firstPeer: Record<string, string> = {},
) {
  const { secret, shared } = wireguardKeys();
  const { pid, controlSocket } = await wireguardEnd(
    host,
    '10.78.0.1',
    { private_key: secret, ...firstPeer },
    under,
  );
  const masquerade = 'type nat hook postrouting priority srcnat; ip saddr 10.78.0.0/24 masquerade';
  await host.run('nft', [`table ip wireguard { chain leaving { ${masquerade}; }; }`]);
  const address = `${PROXY.ipv4}:${WIREGUARD_PORT}`;
  return {
    pid,
    dial: { address, version: 'wireguard', wireGuard: { controlSocket, publicKey: shared } } as const,
  };
}

async function wireguardTunnel({ egress, ...net }: Topology): Promise<string> {
  const client = wireguardKeys();
  const { dial } = await wireguardServer(net.proxy, [], {
    public_key: client.shared,
    allowed_ip: '10.78.0.2/32',
  });
  await wireguardEnd(net.client, '10.78.0.2', {
    private_key: client.secret,
    public_key: dial.wireGuard.publicKey,
    endpoint: dial.address,
    allowed_ip: `${BEHIND_WIREGUARD}/32`,
  });
  await net.client.sh(`ip route add ${BEHIND_WIREGUARD} dev wg0`);
  await net.target.sh(`ip address add ${BEHIND_WIREGUARD}/24 dev ${egress.b.device}`);
  return BEHIND_WIREGUARD;
}

/** Gives the address at which the client reaches the target through it. */
export function startVpn(bench: Bench, name: (typeof VPNS)[number], net: Topology): Promise<string> {
  return name === OURS ? masqueTunnel(bench, net) : wireguardTunnel(net);
}
