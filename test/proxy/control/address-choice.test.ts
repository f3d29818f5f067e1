/** Which of a name's addresses a tunnel takes, by the node's routes, the policy and what has failed. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { dnsServer, hostPort, TARGET, tcpTarget, udpTarget, waitFor } from '../../lab/vitest.js';
import { type Overrides, type Stream, tcpRequest, udpRequest } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage, shared } from '../stage.js';
import { bearer, logged } from './ask.js';

const PORT = 7000;
const UNROUTED = { ipv4: '203.0.113.2', ipv6: '2001:db8:3::2' };
/** Two more addresses of the target's host. One drops everything, and the other has no listener. */
const [SILENT, CLOSED] = ['198.51.100.3', '198.51.100.4'];
const REQUESTS = { udp: udpRequest, tcp: tcpRequest };

const late = (family: 4 | 6, ...addresses: string[]) => ({
  addresses,
  after: (asked: number) => asked === family && sleep(400),
});

describe.runIf(canRun('choosing addresses', 'root', 'go', 'python3'))("a name's addresses", () => {
  const stage = shared(async (lab) => {
    const stage = await networkStage(lab, {
      tokens: { bob: 'token-of-bob' },
      spec: {
        dns: { servers: ['127.0.0.1'], searches: [], timeout: '30s' },
        targets: [
          { action: 'Deny', hosts: ['*.no-ipv6.test'], cidrs: [TARGET.ipv6] },
          { action: 'Allow', cidrs: ['198.51.100.0/24', '2001:db8:2::/64', ...Object.values(UNROUTED)] },
        ],
      },
    });
    const { proxy, target } = stage.net;
    for (const address of [SILENT, CLOSED]) await target.sh(`ip address add ${address}/24 dev to-proxy`);
    await target.drop(`ip daddr ${SILENT}`);
    for (const address of Object.values(TARGET))
      await Promise.all([
        udpTarget(target, address, { port: PORT }),
        tcpTarget(target, address, { port: PORT }),
      ]);
    return { ...stage, dns: await dnsServer(proxy, '127.0.0.1', {}, 53), connection: await stage.connect() };
  });

  async function open(kind: 'udp' | 'tcp', name: string, fields?: Overrides): Promise<[string, Stream]> {
    const tunnel = await stage.connection.tunnel({
      ...REQUESTS[kind]({ address: name, port: PORT }),
      ...fields,
    });
    const status = (await tunnel.response()).headers['proxy-status']!;
    return [/next-hop="\[?(.*?)\]?:\d+"/.exec(status)![1]!, tunnel];
  }

  /** Sends a packet that gets no answer, and waits until the main thread knows that the tunnel has ended. */
  async function giveUp(tunnel: Stream, name: string, address: string): Promise<void> {
    await tunnel.sendDatagram('anyone?');
    const sent = async () =>
      (await stage.proxy.admin.items('tunnels')).some(
        (item) => item.target.startsWith(name) && item.packetsToTarget > 0,
      );
    if (address === SILENT) await waitFor('the packet', sent).then(() => tunnel.end());
    await logged(stage.proxy, { target: `${name}:${PORT}`, nextHop: hostPort(address, PORT) });
  }

  describe.each(['udp', 'tcp'] as const)('for %s', (kind) => {
    it.each([
      [
        'the node has no route to the AAAA answer',
        'a.test',
        late(4, TARGET.ipv4, UNROUTED.ipv6),
        TARGET.ipv4,
      ],
      ['the node has no route to the A answer', 'b.test', late(6, UNROUTED.ipv4, TARGET.ipv6), TARGET.ipv6],
      ['the policy denies the AAAA answer', 'no-ipv6.test', late(4, TARGET.ipv4, TARGET.ipv6), TARGET.ipv4],
    ])('include a family that comes 400 ms late, if %s', async (_, domain, answer, expected) => {
      stage.dns.records[`${kind}.${domain}`] = answer;
      expect((await open(kind, `${kind}.${domain}`))[0]).toBe(expected);
    });

    it('do not wait for a family that never comes, if the other can work', async () => {
      const after = (family: number) => family === 6 && new Promise(() => {});
      stage.dns.records[`${kind}.c.test`] = { addresses: [TARGET.ipv4], after };
      expect((await open(kind, `${kind}.c.test`))[0]).toBe(TARGET.ipv4);
    });
  });

  it('are taken in turn by UDP tunnels until one answers, whatever another identity has met', async () => {
    stage.dns.records['d.test'] = [CLOSED, SILENT, TARGET.ipv4];
    for (const dead of [CLOSED, SILENT]) {
      const [address, tunnel] = await open('udp', 'd.test');
      expect(address).toBe(dead);
      await giveUp(tunnel, 'd.test', dead);
    }
    const [address, tunnel] = await open('udp', 'd.test');
    expect([address, await tunnel.echo('there')]).toEqual([TARGET.ipv4, 'there']);
    await tunnel.end();
    await logged(stage.proxy, { target: `d.test:${PORT}`, packetsToClient: 1 });
    expect((await open('udp', 'd.test'))[0]).toBe(TARGET.ipv4);
    expect((await open('udp', 'd.test', bearer('token-of-bob')))[0]).toBe(CLOSED);
  });

  it('are raced by TCP tunnels, and the next tunnel starts with the winner', async () => {
    stage.dns.records['e.test'] = [CLOSED, TARGET.ipv4];
    expect((await open('tcp', 'e.test'))[0]).toBe(TARGET.ipv4);
    // Were it still tried first, it would now win.
    await tcpTarget(stage.net.target, CLOSED, { port: PORT });
    expect((await open('tcp', 'e.test'))[0]).toBe(TARGET.ipv4);
    expect((await open('tcp', 'e.test', bearer('token-of-bob')))[0]).toBe(CLOSED);
  });

  it('of an IPv6 authority without brackets are that address alone', async () => {
    const connection = await stage.connectHttp2();
    const tunnel = await connection.tunnel({ ':authority': `${TARGET.ipv6}:${PORT}` });
    await tunnel.send('echo');
    expect(String(await tunnel.read(4))).toBe('echo');
  });
});
