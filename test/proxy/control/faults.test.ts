import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { fileURLToPath } from 'node:url';
import { SignJWT } from 'jose';
import { describe, expect, it } from 'vitest';
import { serverCertificate, startProxy, testLab, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { freeTcpPort } from '../tcp/listener-fixture.js';
import { dialTls } from '../tcp/node-clients.js';
import { bearer, expectEcho, logged } from './ask.js';

const PRELOAD = fileURLToPath(new URL('planted-faults.cjs', import.meta.url));
const ISSUER = { issuer: 'https://issuer.test', audience: 'masque' };

describe.runIf(canRun('faults', 'go', 'python3'))('a fault is never passed over:', () => {
  const stage = shared(async (lab) => {
    const folder = lab.directory();
    const env = { NODE_OPTIONS: `--require ${PRELOAD}`, FAULT_FOLDER: folder };
    return { folder, ...(await loopbackStage(lab, { spec: { workers: 2 }, env })) };
  });

  it('an update that one worker refuses is applied by none, until all take it', async () => {
    const { proxy, folder } = stage;
    const tunnel = await stage.udp();
    const { cert, key, ca, caFile } = await serverCertificate(stage.hosts.proxy.lab);
    writeFileSync(`${folder}/refuse-1`, '');
    proxy.rewrite({ secrets: { tls: { 'tls.crt': cert, 'tls.key': key } } });
    const verdict = await waitFor('a verdict', () =>
      proxy.logs.find(({ msg }) => msg.startsWith('configuration')),
    );
    expect(verdict.reason).toMatch(/worker 1 cannot use it: .*planted refusal/);
    // Between two attempts, both workers serve the old certificate.
    await waitFor('the old certificate', () => Promise.all(Array.from({ length: 8 }, () => dialTls(proxy))));

    rmSync(`${folder}/refuse-1`);
    await logged(proxy, { msg: 'configuration applied' });
    const renewed = { address: proxy.address, port: proxy.port, ca, caFile };
    for (let i = 0; i < 8; i++) await Promise.all([dialTls(renewed), stage.client.connect(renewed)]);
    await expectEcho(tunnel);
  });

  it('an uncaught exception in a worker brings a new worker', async () => {
    writeFileSync(`${stage.folder}/throw-0`, '');
    const { err } = await logged(stage.proxy, { msg: 'a worker died and is being replaced' });
    expect(err.message).toBe('planted exception');
  });

  it('one on the main thread ends the process, as a failure', async () => {
    writeFileSync(`${stage.folder}/throw-main`, '');
    const { err } = await logged(stage.proxy, { msg: 'stopping after an unexpected error' });
    expect(err.message).toBe('planted exception');
    expect(await stage.proxy.process.exited).toMatchObject({ code: 1 });
  });
});

describe.runIf(canRun('JWT keys', 'go', 'python3'))('JWT keys', () => {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const unusable = [{ kty: 'AKP', alg: 'ML-DSA-44', pub: 'AAAA' }, { kty: 'EC', crv: 'BP-256' }, null];
  const jwks = JSON.stringify({ keys: [...unusable, publicKey.export({ format: 'jwk' })] });

  it('in a Secret are used, though others of their set are unknown', async () => {
    const spec = { auth: { jwt: { ...ISSUER, secretName: 'keys' } } };
    const { proxy, udp } = await loopbackStage(testLab(), { spec, secrets: { keys: { jwks } } });
    const token = new SignJWT({ iss: ISSUER.issuer, aud: ISSUER.audience, sub: 'carol' });
    await expectEcho(
      await udp(
        bearer(await token.setExpirationTime('10m').setProtectedHeader({ alg: 'ES256' }).sign(privateKey)),
      ),
    );
    expect(proxy.process.stdout).toContain('JWK 1 has an unknown kty');
  });

  it('at a URL that does not answer are a warning in the status, until it does', async () => {
    const lab = testLab();
    const [certificate, port] = [await serverCertificate(lab), await freeTcpPort()];
    const proxy = await startProxy(lab.loopback, {
      spec: { auth: { jwt: { ...ISSUER, jwksUrl: `https://127.0.0.1:${port}/keys` } } },
      env: { NODE_EXTRA_CA_CERTS: certificate.caFile },
    });
    const warning = async () => {
      const { warnings = [] } = await proxy.admin.json('/api/v1/status');
      return warnings.find(({ reason }: { reason: string }) => reason === 'JwksUnreachable');
    };
    expect((await waitFor('the warning', warning)).message).toMatch(/ECONNREFUSED.*JWTs are refused/);
    const server = createServer(certificate, (_, response) => response.end(jwks));
    lab.defer(() => void server.close().closeAllConnections());
    await once(server.listen(port, '127.0.0.1'), 'listening');
    await waitFor('its end', async () => !(await warning()), 30_000);
  });
});
