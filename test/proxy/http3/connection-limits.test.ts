/** The limits that a MasqueProxy sets on connections and requests, just below and just past each. */
import { describe, expect, it } from 'vitest';
import type { z } from 'zod';
import type { limits } from '../../../crds/limits.js';
import { dnsServer, testLab, UdpRelay, waitFor } from '../../lab/vitest.js';
import { H3, requestFields, udpRequest, type Stream } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage } from '../stage.js';

async function limitedTo(chosen: z.input<typeof limits>) {
  const lab = testLab();
  const dns = await dnsServer(lab.loopback, '127.0.0.1', { '*.silent.test': 'silent' });
  const stage = await loopbackStage(lab, {
    spec: { limits: chosen, dns: { servers: [dns.server], timeout: '1m' } },
  });
  const exceeded = (limit: string) => stage.proxy.metric('masque_limit_exceeded_total', { limit });
  return { ...stage, dns, exceeded };
}

describe.runIf(canRun('limits on connections', 'go', 'python3'))('the limit on', () => {
  it('connections closes the one past it, until another has gone', async () => {
    const stage = await limitedTo({ connections: 2 });
    const [first, second] = [await stage.udp(), await stage.udp()];
    expect(await stage.exceeded('connections')).toBe(0);

    const third = await stage.connect({ settings: false });
    expect((await third.closed()).code).toBe(H3.EXCESSIVE_LOAD);
    expect(await stage.exceeded('connections')).toBe(1);
    expect(await second.echo('undisturbed')).toBe('undisturbed');
    await first.connection.close();
    await waitFor('room', () => stage.udp());
  });

  it('unauthenticated connections closes the oldest, and never one with a tunnel', async () => {
    const stage = await limitedTo({ unauthenticatedConnections: 2 });
    const tunnel = await stage.udp();
    const oldest = await stage.connect();
    await (await oldest.request({ ...udpRequest(stage.echo), 'proxy-authorization': undefined })).response();
    const second = await stage.connect();
    await stage.proxy.waitForMetric('masque_connections_active', {}, 3);
    expect(await stage.exceeded('unauthenticated_connections')).toBe(0);

    const newest = await stage.udp();
    await oldest.closed();
    expect(await stage.exceeded('unauthenticated_connections')).toBe(1);
    for (const open of [tunnel, newest, await second.udp(stage.echo)])
      expect(await open.echo('works')).toBe('works');
  });

  it('the time to a first tunnel closes a connection that is only refused', async () => {
    const stage = await limitedTo({ authenticationTimeout: '3s' });
    const tunnel = await stage.udp();
    const refused = await stage.connect();
    await refused.request({ ...udpRequest(stage.echo), 'proxy-authorization': 'Bearer wrong' });
    await refused.closed();
    expect(await stage.exceeded('authentication_timeout')).toBe(1);
    expect(await tunnel.echo('undisturbed')).toBe('undisturbed');
  });

  it('handshakes brings Retry, then refusal, and those that stall time out', async () => {
    const stage = await limitedTo({ handshakes: 4 });
    const tunnel = await stage.udp();
    const stalled: UdpRelay[] = [];
    /** Gets as far as the proxy's first flight, and tells whether it met a Retry. */
    async function stall(): Promise<boolean> {
      const relay = await UdpRelay.start(stage.hosts.client, stage.proxy, '127.0.0.1');
      let retried = false;
      const isRetry = (packet: Buffer) => packet[0]! >> 4 === 0xf;
      relay.passToClient = (packet) => isRetry(packet) && (retried = true);
      stage.client.connect({ ...stage.proxy, ...relay.endpoint }).catch(() => {});
      await relay.fromServer.take('a first flight', ({ packet }) => !isRetry(packet));
      stalled.push(relay);
      return retried;
    }
    expect([await stall(), await stall(), await stall(), await stall()]).toEqual([false, true, true, true]);
    expect(await stage.exceeded('handshakes_retry')).toBeGreaterThanOrEqual(3);
    expect(await stage.exceeded('handshakes')).toBe(0);

    await expect(stage.connect()).rejects.toThrow('CONNECTION_REFUSED');
    expect(await stage.exceeded('handshakes')).toBeGreaterThan(0);
    expect(await tunnel.echo('undisturbed')).toBe('undisturbed');

    for (const relay of stalled) relay.passToServer = () => false;
    await stage.proxy.waitForMetric('masque_limit_exceeded_total', { limit: 'handshake_timeout' }, 4);
    expect(await (await stage.udp()).echo('room again')).toBe('room again');
  });

  it('tunnels of a connection refuses the next request, and takes one for each that closes', async () => {
    const stage = await limitedTo({ tunnelsPerConnection: 150 });
    const connection = await stage.connect();
    const tunnels: Stream[] = await Promise.all(
      Array.from({ length: 150 }, () => connection.udp(stage.echo)),
    );
    expect(await stage.exceeded('tunnels_per_connection')).toBe(0);
    expect((await (await connection.request(udpRequest(stage.echo))).response()).status).toBe(429);
    expect(await stage.exceeded('tunnels_per_connection')).toBe(1);
    for (const tunnel of tunnels.slice(0, 40)) {
      await tunnel.end();
      await tunnel.ended();
      expect(await (await connection.udp(stage.echo)).echo('works')).toBe('works');
    }
  });

  it('requests that await an answer counts those that were reset', async () => {
    const stage = await limitedTo({ tunnelsPerConnection: 2 });
    const connection = await stage.connect();
    for (let n = 0; n < 4; n++) {
      const address = `${n}.silent.test`;
      const stream = await connection.request(udpRequest({ address, port: 9 }));
      await waitFor('its query', () => stage.dns.queries.some(({ name }) => name === address));
      await stream.reset();
    }
    expect(await stage.exceeded('pending_requests')).toBe(0);
    expect((await (await connection.request(udpRequest(stage.echo))).response()).status).toBe(429);
    expect(await stage.exceeded('pending_requests')).toBe(1);
    expect(await (await stage.udp()).echo('another connection')).toBe('another connection');
  });

  it('the header section is announced, and answered with 431', async () => {
    const stage = await limitedTo({ headerBytes: 2048 });
    const connection = await stage.connect();
    expect(await connection.settings()).toMatchObject({ 0x06: 2048 });
    async function statusAt(size: number): Promise<number> {
      const fields = requestFields(stage.proxy, { ...udpRequest(stage.echo), padding: '' });
      // RFC 9114 section 4.2.2.
      const used = fields.reduce((sum, [name, value]) => sum + name.length + value.length + 32, 0);
      fields.at(-1)![1] = 'x'.repeat(size - used);
      return (await (await connection.open(fields)).response()).status;
    }
    expect([await statusAt(2049), await statusAt(1 << 20), await statusAt(2048)]).toEqual([431, 431, 200]);
    expect(await stage.exceeded('header_bytes')).toBe(2);
  });
});
