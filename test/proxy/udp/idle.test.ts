import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { startProxy, testLab } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';

async function idleAdminConnection(port: number) {
  const socket = connect(port, '127.0.0.1').unref();
  socket.write('GET /healthz HTTP/1.1\r\nHost: proxy\r\n\r\n');
  await once(socket, 'data');
  return socket.resume();
}

describe.runIf(canRun('idle tunnels', 'go', 'python3'))('an idle tunnel', () => {
  const stage = shared(async (lab) => {
    const stage = await loopbackStage(lab);
    // Without keep-alives, so that QUIC's own idle timeout is tested too.
    const connections = [
      await stage.connect({ idleMs: 600_000, keepAliveMs: 0 }),
      await stage.connectHttp2(),
    ];
    const idle = await Promise.all(connections.map((connection) => connection.udp(stage.echo)));
    const after = (seconds: number) => sleep(1000 * seconds, undefined, { ref: false });
    return {
      ...stage,
      idle,
      admin: await idleAdminConnection(stage.proxy.adminPort),
      oneMinute: after(60),
      twoMinutes: after(121),
    };
  });

  it('is closed after idleTimeout, and one that carries packets is not', async () => {
    const proxy = await startProxy(testLab().loopback, { spec: { limits: { idleTimeout: '3s' } } });
    const connection = await stage.client.connect(proxy);
    const [busy, quiet] = [await connection.udp(stage.echo), await connection.udp(stage.echo)];
    let ended: unknown;
    const ending = quiet.ended().then((how) => (ended = how));
    while (ended === undefined) {
      expect(await busy.echo('busy')).toBe('busy');
      await Promise.race([ending, sleep(200)]);
    }
    expect(ended).toBe('end');
    expect(await busy.echo('still here')).toBe('still here');
  });

  it(
    'outlasts an idle admin connection, which is closed in its second minute',
    { timeout: 180_000 },
    async () => {
      await stage.oneMinute;
      expect(stage.admin.destroyed).toBe(false);
      await stage.twoMinutes;
      expect(stage.admin.destroyed).toBe(true);
    },
  );

  it('lives at least two minutes by default', { timeout: 180_000 }, async () => {
    await stage.twoMinutes;
    for (const tunnel of stage.idle) expect(await tunnel.echo('still here')).toBe('still here');
  });
});
