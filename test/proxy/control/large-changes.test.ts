import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { masqueProxySpec } from '../../../crds/masque-proxy.js';
import { Authenticator } from '../../../dataplane/proxy/control/credentials/authenticator.js';
import { LoadGenerator } from '../../bench/load-generator.js';
import { testLab, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { networkStage } from '../stage.js';
import { expectEcho } from './ask.js';

const PRELOAD = fileURLToPath(new URL('closes-per-turn.cjs', import.meta.url));
const CROWD = { connections: 16, tunnels: 250 };

describe.runIf(canRun('large changes', 'root', 'go', 'python3', 'taskset'))('a large change', () => {
  it(
    'closes 4,000 tunnels a few at a time, beside one that keeps working',
    { timeout: 180_000 },
    async () => {
      const lab = testLab();
      const file = lab.file('closes', '');
      const env = { NODE_OPTIONS: `--require ${PRELOAD}`, CLOSES_FILE: file };
      const { proxy, net, udp } = await networkStage(lab, { tokens: { bob: 'bob' }, env });
      const template = '/.well-known/masque/udp/{target_host}/{target_port}/';
      await (
        await LoadGenerator.start(net)
      ).open({ address: proxy.authority, version: '3', template, token: 'bob' }, CROWD);
      const bystander = await udp();

      proxy.rewrite({ tokens: {} });
      const turns = () => readFileSync(file, 'utf8').split('\n').map(Number);
      await waitFor('every close', async () => {
        await expectEcho(bystander);
        return turns().reduce((sum, count) => sum + count) === CROWD.connections * CROWD.tunnels;
      });
      await expectEcho(bystander);
      expect(Math.max(...turns())).toBeLessThan(1000);
    },
  );

  it('lets the main thread serve requests while it takes in 40,000 tokens', async () => {
    const tokens = new Map(Array.from({ length: 40_000 }, (_, i) => [`user-${i}`, `token-${i}`]));
    let turned = false;
    setImmediate(() => (turned = true));
    const authenticator = await Authenticator.create({ spec: masqueProxySpec.parse({}), tokens });
    expect(turned).toBe(true);
    const { principal } = await authenticator.authenticate({ authorization: 'Bearer token-39999' }, []);
    expect(principal.name).toBe('user-39999');
  });
});
