/** What a worker turns away by itself is logged and counted like any refusal. */
import { once } from 'node:events';
import { describe, expect, it } from 'vitest';
import { REPORT_BURST } from '../../../dataplane/proxy/worker/rejection-reports.js';
import { createAuthority } from '../../lab/vitest.js';
import { udpRequest } from '../../peers/index.js';
import { requestFields } from '../../peers/wire.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { dialTls } from '../tcp/node-clients.js';
import { logged, reconfigure } from './ask.js';

const REFUSALS = 'masque_refusals_total';
const CLIENT = expect.stringMatching(/^127\.0\.0\.1:\d+$/);

describe.runIf(canRun('rejections', 'go', 'python3', 'curl'))('what the HTTP layer rejects', () => {
  const stage = shared(async (lab) => ({
    ...(await loopbackStage(lab)),
    otherCaFile: lab.file('other.crt', (await createAuthority('Other CA')).cert),
  }));
  /** The request that curl sends for CONNECT-UDP with --proxy-user: `:protocol` follows a regular field. */
  const misordered = () => {
    const fields = requestFields(stage.proxy, udpRequest(stage.echo));
    return fields.sort(([a], [b]) => Number(a === ':protocol') - Number(b === ':protocol'));
  };

  it("is logged with the parser's cause and without the credential, on each version", async () => {
    const count = await stage.watch(REFUSALS, { status: 400 });
    await (await stage.connect()).open(misordered());
    await (await stage.connectHttp2()).open(misordered());
    const socket = await dialTls(stage.proxy);
    await once(
      socket.end(`CONNECT a.test:443 HTTP/1.1\r\nbad field: ${stage.proxy.token}\r\n\r\n`).resume(),
      'end',
    );

    for (const httpVersion of ['3', '2', '1.1']) {
      const line = await logged(stage.proxy, { msg: 'refused', httpVersion, status: 400 });
      const details = expect.stringMatching(httpVersion === '1.1' ? /header/i : /:protocol/);
      expect(line).toMatchObject({ error: 'http_request_error', client: CLIENT, details });
    }
    expect(await count.grown(3)).toBe(3);
    expect(stage.proxy.process.stdout).not.toContain(stage.proxy.token);
  });

  it('includes a handshake that the client gives up over our certificate, on TCP and on QUIC', async () => {
    const { proxy, client, hosts, otherCaFile } = stage;
    const curl = await hosts.client.attempt('curl', ['--noproxy', '*', '--cacert', otherCaFile, proxy.url]);
    expect(curl.code).toBe(60);
    await expect(client.connect({ ...proxy, caFile: otherCaFile })).rejects.toThrow(/certificate/);
    for (const transport of ['tcp', 'quic']) {
      const labels = { transport, error: 'tls_certificate_error' };
      expect(await logged(proxy, { msg: 'handshake failed', ...labels })).toMatchObject({ client: CLIENT });
      expect(await proxy.metric('masque_failed_handshakes_total', labels)).toBe(1);
    }
  });

  it('is counted exactly in a flood, and logged without its client under accessLog: Private', async () => {
    await reconfigure(stage.proxy, { spec: { accessLog: 'Private' } });
    const [count, before] = [await stage.watch(REFUSALS, { status: 400 }), stage.proxy.logs.length];
    const connection = await stage.connectHttp2();
    await Promise.all(Array.from({ length: 5 * REPORT_BURST }, () => connection.open(misordered())));
    expect(await count.grown(5 * REPORT_BURST)).toBe(5 * REPORT_BURST);
    const lines = stage.proxy.logs.slice(before).filter(({ msg }) => msg === 'refused');
    expect(lines.length).toBeGreaterThan(0);
    expect(lines.filter((line) => 'client' in line || 'details' in line)).toEqual([]);
  });
});
