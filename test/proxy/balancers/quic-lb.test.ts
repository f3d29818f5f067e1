import { describe, expect, it } from 'vitest';
import {
  CLIENT,
  PROXY,
  startProxy,
  TARGET,
  testLab,
  topology,
  UdpRelay,
  udpTarget,
} from '../../lab/vitest.js';
import { scriptedClient } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { echoDespiteLoss } from '../stage.js';
import { idBalancer, serverIdIn } from './id-balancer.js';

const KEY = '8f95f09245765f80256934e50c66207f';
const OTHER_ADDRESS = '192.0.2.3';
const TOKEN = 'a-token-that-both-proxies-know';

it.each([
  [0, 'ed793a', 4, '0720b1d07b359d3c'],
  [1, 'ed793a51d49b8f5fab65', 5, '2fcc381bc74cb4fbad2823a3d1f8fed2'],
  [2, 'ed793a51d49b8f5f', 8, '504dd2d05a7b0de9b2b9907afb5ecf8cc3'],
  [0, 'ed793a51d49b8f5fab', 9, '125779c9cc86beb3a3a4a3ca96fce4bfe0cdbc'],
])("the tests' balancer reads the draft's vector for %i and %s", (configId, serverId, nonceLength, id) => {
  const config = { configId, serverIdLength: serverId.length / 2, nonceLength, key: Buffer.from(KEY, 'hex') };
  expect(serverIdIn(Buffer.from(id, 'hex'), config)).toBe(serverId);
});

describe.runIf(canRun('QUIC-LB', 'root', 'go', 'python3'))(
  'through a balancer that reads only connection IDs',
  () => {
    it.each([
      ['in the clear', 0, 8, undefined],
      ['encrypted in four passes', 5, 3, KEY],
      ['encrypted in one', 6, 8, KEY],
    ])(
      'a client changes its address on each worker of two proxies: %s',
      async (_, configId, serverIdLength, key) => {
        const net = await topology(testLab());
        await net.client.sh(`ip address add ${OTHER_ADDRESS}/24 dev to-proxy`);
        const ids = ['a1', 'b2'].map((byte) => byte.repeat(serverIdLength));
        const quicLB = { configId, serverIdLength, keySecretName: key && 'lb-key' };
        const options = {
          spec: { workers: 2, loadBalancer: { quicLB } },
          tokens: { bob: TOKEN },
          secrets: { 'lb-key': { key: KEY } },
        };
        const proxies = await Promise.all(
          ids.map((id) => startProxy(net.proxy, { ...options, env: { MASQUE_QUIC_SERVER_ID: id } })),
        );
        const caFile = net.client.lab.file('cas.crt', proxies.map(({ ca }) => ca).join('\n'));
        const config = {
          configId,
          serverIdLength,
          nonceLength: 8,
          key: key ? Buffer.from(key, 'hex') : undefined,
        };
        const servers = Object.fromEntries(ids.map((id, index) => [id, proxies[index]!]));
        const front = await idBalancer(net.proxy, PROXY.ipv4, config, servers);
        const [client, echo] = await Promise.all([
          scriptedClient(net.client),
          udpTarget(net.target, TARGET.ipv4),
        ]);
        const open = async (at: typeof front) =>
          (await client.connect({ ...at, caFile, token: TOKEN })).udp(echo);

        const workers = new Set<string>();
        for (let round = 0; workers.size < 4; round++) {
          expect(round, 'rounds before each worker had a tunnel').toBeLessThan(60);
          const relay = await UdpRelay.start(net.client, front, CLIENT.ipv4);
          const [behindNat, moving] = [await open(relay.endpoint), await open(front)];
          await echoDespiteLoss(behindNat, 'before');
          await echoDespiteLoss(moving, 'before');
          await relay.rebind(OTHER_ADDRESS);
          await moving.connection.migrate(OTHER_ADDRESS);
          await echoDespiteLoss(behindNat, 'with the same ID');
          await echoDespiteLoss(moving, 'with a new ID'.padEnd(1200, '.'));
          for (const { admin, port } of proxies)
            for (const { worker } of await admin.items('tunnels')) workers.add(`${port} ${worker}`);
        }
      },
    );
  },
);
