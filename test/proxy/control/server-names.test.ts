/** Several certificates, chosen by the name that a client asks for. */
import type { X509Certificate } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { createAuthority, type KeyPair, MASQUE, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { dialTls } from '../tcp/node-clients.js';
import { logged, reconfigure } from './ask.js';

const secretOf = ({ cert, key }: KeyPair) => ({ 'tls.crt': cert, 'tls.key': key });

describe.runIf(canRun('certificates by SNI', 'go', 'python3'))('spec.additionalCertificates', () => {
  const stage = shared(async (lab) => {
    const authority = await createAuthority('Other CA');
    const secrets = {
      exact: secretOf(await authority.issue({ commonName: 'exact', names: ['a.example.test'], days: 10 })),
      wild: secretOf(await authority.issue({ commonName: 'wild', names: ['*.example.test', 'proxy.test'] })),
    };
    const spec = { workers: 2, additionalCertificates: [{ secretName: 'exact' }, { secretName: 'wild' }] };
    const stage = await loopbackStage(lab, { spec, secrets });
    return { ...stage, lab, authority, secrets, otherCaFile: lab.file('other.crt', authority.cert) };
  });

  async function servedOnTcp(servername?: string): Promise<X509Certificate> {
    return (await dialTls(stage.proxy, { servername, rejectUnauthorized: false })).getPeerX509Certificate()!;
  }

  it.each([
    ['a.example.test', 'exact'],
    ['A.Example.Test', 'exact'],
    ['b.example.test', 'wild'],
    ['a.b.example.test', 'proxy.test'],
    ['proxy.test', 'proxy.test'],
    [undefined, 'proxy.test'],
  ])('gives a client on TCP that asks for %s the certificate %s', async (name, commonName) => {
    expect((await servedOnTcp(name)).subject).toBe(`CN=${commonName}`);
  });

  it('gives quic-go the certificate that it can verify for each name', async () => {
    const { proxy, client, echo, otherCaFile } = stage;
    const names = {
      'a.example.test': otherCaFile,
      'b.example.test': otherCaFile,
      'proxy.test': proxy.caFile,
    };
    for (const [serverName, caFile] of Object.entries(names)) {
      const connection = await client.connect({ ...proxy, caFile }, { serverName });
      expect(await (await connection.udp(echo)).echo(serverName)).toBe(serverName);
    }
  });

  it('reports the first expiry, and takes a renewal without disturbing a tunnel', async () => {
    const { proxy, client, echo, authority, secrets, otherCaFile } = stage;
    const daysLeft = async () =>
      Math.round(
        ((await proxy.metric('masque_certificate_expiry_timestamp_seconds')) - Date.now() / 1000) / 86_400,
      );
    const connect = (serverName: string) => client.connect({ ...proxy, caFile: otherCaFile }, { serverName });
    const tunnel = await (await connect('a.example.test')).udp(echo);
    expect(await daysLeft()).toBe(10);

    const renewed = await authority.issue({
      commonName: 'renewed',
      names: ['a.example.test', 'new.test'],
      days: 30,
    });
    await reconfigure(proxy, { secrets: { ...secrets, exact: secretOf(renewed) } });
    expect([(await servedOnTcp('a.example.test')).subject, await daysLeft()]).toEqual(['CN=renewed', 30]);
    await connect('new.test');
    expect(await tunnel.echo('still here')).toBe('still here');
  });

  it('warns of one that no client can get, and names the Secret of one that is broken', async () => {
    const { proxy, secrets, lab } = stage;
    const additionalCertificates = [{ secretName: 'wild' }, { secretName: 'exact' }];
    await reconfigure(proxy, { spec: { additionalCertificates }, secrets });
    expect((await logged(proxy, { field: 'spec.additionalCertificates[1]' })).msg).toContain(
      'is never served',
    );

    proxy.rewrite({
      secrets: { ...secrets, exact: { ...secrets.exact, 'tls.key': secrets.wild['tls.key'] } },
    });
    await waitFor('the refusal', () => proxy.metric('masque_config_stale'));
    expect((await servedOnTcp('a.example.test')).subject).toBe('CN=wild');
    const { code, stderr } = await lab.loopback.attempt(process.execPath, [
      MASQUE,
      'serve',
      '--dry-run',
      '-f',
      proxy.manifestFile,
    ]);
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/Secret "exact": the private key does not belong/),
    ]);
  });
});
