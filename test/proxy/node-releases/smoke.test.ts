/** The proxy and the client, both on each Node release that we test, over every HTTP version. */
import { readdirSync, readFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, it } from 'vitest';
import {
  MASQUE,
  startProxy,
  suiteLab,
  udpTarget,
  type RunningProxy,
  type UdpTarget,
} from '../../lab/vitest.js';
import { TESTED_NODES } from '../../tools/node-releases.js';
import { IMAGE_NODE, nodeRelease } from '../../tools/node.js';
import { LocalSender, proxyFlags, textOf } from '../client/masque-client.js';

const PROBE = fileURLToPath(new URL('lent-reads-probe.js', import.meta.url));
/** Each request is a message between the proxy's threads, whose wake-up must survive the packets around it. */
const TUNNELS_IN_TURN = 25;

describe.each(TESTED_NODES)('on Node %s', (release) => {
  const lab = suiteLab();
  let node: string;
  let proxy: RunningProxy;
  let echo: UdpTarget;

  beforeAll(async () => {
    node = `${await nodeRelease(release)}/node`;
    expect(await lab.loopback.run(node, ['--version'])).toBe(`v${release}\n`);
    [proxy, echo] = await Promise.all([
      startProxy(lab.loopback, { node }),
      udpTarget(lab.loopback, '127.0.0.1'),
    ]);
  });

  it.each(['3', '2', '1.1'])('carries UDP over HTTP/%s', async (httpVersion) => {
    const args = [MASQUE, 'udp', textOf(echo), ...proxyFlags(proxy), '--http', httpVersion];
    const client = lab.loopback.spawn(node, args, { env: { MASQUE_CONFIG: undefined } });
    const [, port] = await client.waitForOutput(/^Forwarding \S+:(\d+) to /m);
    const talk = async (): Promise<void> => {
      for (let tunnel = 0; tunnel < TUNNELS_IN_TURN; tunnel++) {
        // Each local sender gets a tunnel of its own.
        const sender = await LocalSender.open(lab.loopback, { address: '127.0.0.1', port: Number(port) });
        for (const text of ['small', 'large'.repeat(200)]) expect(await sender.echo(text)).toBe(text);
      }
    };
    await Promise.all([talk(), talk()]);
    expect(await proxy.admin.items('tunnels')).toContainEqual(expect.objectContaining({ httpVersion }));
    await client.stop();
  });

  // Lent reads rest on Node's internals. Without them HTTP/2 and HTTP/1.1 still work, at more CPU.
  it('engages lent reads', async () => {
    const { certFile, keyFile } = proxy.certificate;
    expect(await lab.loopback.run(node, [PROBE, certFile, keyFile])).toBe('lent\n');
  });

  it("puts V8's threads behind its own, where Node names them as the image's does", () => {
    const folder = `/proc/${proxy.process.pid}/task`;
    const demoted = readdirSync(folder)
      .filter((thread) => getPriority(Number(thread)) > getPriority())
      .map((thread) => readFileSync(`${folder}/${thread}/comm`, 'latin1').trim());
    expect(demoted.filter((name) => name !== 'V8Worker')).toEqual([]);
    if (release === IMAGE_NODE) expect(demoted).toHaveLength(4);
  });

  it('stops cleanly', async () => {
    expect(await proxy.process.stop()).toEqual({ code: 0, signal: null });
  });
});
