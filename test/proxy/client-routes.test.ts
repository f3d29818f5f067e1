import { describe, expect, it } from 'vitest';
import { MAX_ROUTES } from '../../dataplane/client/ip-tunnel.js';
import { startProxy, testLab, topology } from '../lab/vitest.js';
import { canRun } from '../tools/guard.js';
import { masque, masqueIp, proxyFlags } from './client/masque-client.js';

/** A /48 without its first address is one range of 80 prefixes. */
const networks = Array.from({ length: MAX_ROUTES / 80 }, (_, n) => `fd01:0:${n + 1}::`);
const rules = (action: string, cidrs: string[]) =>
  [cidrs.slice(0, 64), cidrs.slice(64)].map((part) => ({ action, cidrs: part }));

async function advertising(more: string[]) {
  const net = await topology(testLab());
  const allowed = [...networks.map((network) => `${network}/48`), ...more];
  const targets = [...rules('Deny', networks), ...rules('Allow', allowed), { action: 'Deny' }];
  const proxy = await startProxy(net.proxy, {
    pools: { clients: { cidrs: ['fd77::/120'] } },
    spec: { targets },
  });
  return { client: net.client, flags: proxyFlags(proxy) };
}

describe.runIf(canRun('the limit on routes', 'root'))('masque ip', () => {
  it('installs as many advertised prefixes as its limit', async () => {
    const { client, flags } = await advertising([]);
    await masqueIp(client, flags);
    expect(Number(await client.sh('ip -6 route show dev masque0 | grep -c ^fd01:'))).toBe(MAX_ROUTES);
  });

  it('stops at one more, and says what to do', async () => {
    const { client, flags } = await advertising(['fd02::1']);
    expect(await masque(client, ['ip', ...flags])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/more than 10000 prefixes.*--route/s),
    });
  });
});
