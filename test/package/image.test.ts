import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { buildImage, debianRoot, unpackImage } from '../cluster/image.js';
import { startProxy, suiteLab, testLab, topology, type Host } from '../lab/vitest.js';
import { canRun } from '../tools/guard.js';

describe.runIf(canRun("the image's nft", 'root', 'apt-get'))("the image's nft", () => {
  const lab = suiteLab();
  let env: Record<string, string>;

  beforeAll(async () => {
    await buildImage();
    const nft = lab.file(
      'nft',
      `#!/bin/sh\nexec chroot ${await unpackImage(lab.directory())} /usr/sbin/nft "$@"\n`,
    );
    fs.chmodSync(nft, 0o755);
    env = { PATH: `${path.dirname(nft)}:${process.env.PATH}` };
  });

  async function expectReady(node: Host): Promise<void> {
    const pools = { clients: { cidrs: ['10.77.0.0/24', '10.79.0.0/24', 'fd77::/112'] } };
    const proxy = await startProxy(node, { pools, env });
    expect(await proxy.admin.json('/api/v1/status')).toMatchObject({ ready: true, problems: [] });
  }

  it("works on a node where Debian 13's has written a set", async () => {
    const { proxy: node } = await topology(testLab());
    const rules = 'table inet wall { set uplinks { type ifname; elements = { "eth0" }; }; }';
    await node.run('chroot', [await debianRoot('trixie', 'nftables'), '/usr/sbin/nft', rules]);
    await expectReady(node);
  });

  it("writes no set, so that the node's own nft can read the rules, however old it is", async () => {
    const { proxy: node } = await topology(testLab());
    await expectReady(node);
    const listing = await node.sh('nft list ruleset');
    expect(listing).toContain('masquerade');
    expect(listing).not.toMatch(/\{ .* \}|invalid type/);
  });
});
