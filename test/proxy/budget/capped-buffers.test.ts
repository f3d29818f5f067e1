import fs from 'node:fs';
import { describe, expect, it } from 'vitest';
import { testLab } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { expectEcho } from '../control/ask.js';
import { loopbackStage } from '../stage.js';

const WANTED = 8 << 20;
const REASON = 'SocketBuffersCapped';

async function warningsUnder(under: string[]) {
  const { proxy, udp } = await loopbackStage(testLab(), { under });
  await expectEcho(await udp());
  const { warnings = [] } = await proxy.admin.json('/api/v1/status');
  const ours = ({ reason }: { reason?: string }) => reason === REASON;
  return {
    status: warnings.filter(ours).map(({ message }: { message: string }) => message),
    log: proxy.logs.filter(ours).map(({ msg }) => msg),
  };
}

describe.runIf(canRun('capped socket buffers', 'root', 'go', 'python3'))('socket buffers', () => {
  it('are reported in the log and the status, with each setting that caps them, without NET_ADMIN', async () => {
    // No namespace has settings of its own for these, so the test takes the machine's as they are.
    const caps = ['rmem_max', 'wmem_max']
      .map((name) => ({ name, bytes: Number(fs.readFileSync(`/proc/sys/net/core/${name}`, 'utf8')) }))
      .filter(({ bytes }) => bytes < WANTED)
      .map(({ name, bytes }) => `net.core.${name} is ${bytes}`);
    const expected = caps.length > 0 ? [expect.stringContaining(caps.join(' and '))] : [];
    const warnings = await warningsUnder(['setpriv', '--bounding-set=-net_admin', '--inh-caps=-net_admin']);
    expect(warnings).toEqual({ status: expected, log: expected });
  });

  it('are not capped with it', async () => {
    expect(await warningsUnder([])).toEqual({ status: [], log: [] });
  });
});
