import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { SignJWT, UnsecuredJWT } from 'jose';
import { describe, expect, it } from 'vitest';
import { createAuthority, dnsServer, serverCertificate, testLab, waitFor } from '../../lab/vitest.js';
import { udpRequest } from '../../peers/wire.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { ask, bearer, expectEcho, logged, reconfigure } from './ask.js';

const NONE = { 'proxy-authorization': undefined };
const ISSUER = { issuer: 'https://issuer.test', audience: 'masque' };
const claims = (seconds: number) => ({
  ...{ iss: ISSUER.issuer, aud: ISSUER.audience, sub: 'carol' },
  exp: Math.floor(Date.now() / 1000) + seconds,
});

function signer(kid: string) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return {
    jwk: { ...publicKey.export({ format: 'jwk' }), kid },
    sign: async (change = {}) =>
      bearer(
        await new SignJWT({ ...claims(600), ...change })
          .setProtectedHeader({ alg: 'ES256', kid })
          .sign(privateKey),
      ),
  };
}

describe.runIf(canRun('credentials', 'go', 'python3'))('credentials', () => {
  describe('of every kind on one proxy', () => {
    const key = signer('one');
    const stage = shared(async (lab) => {
      const authority = await createAuthority();
      const auth = {
        tokens: { secretName: 'tokens' },
        clientCertificates: { secretName: 'clients' },
        jwt: { ...ISSUER, secretName: 'keys' },
        header: 'X-Relay-Auth',
      };
      const secrets = {
        clients: { 'ca.crt': authority.cert },
        keys: { jwks: JSON.stringify({ keys: [key.jwk] }) },
      };
      return {
        authority,
        ...(await loopbackStage(lab, { spec: { auth }, secrets, tokens: { bob: 'b2\n' } })),
      };
    });
    const lastIdentity = async () =>
      waitFor('the tunnel', async () => (await stage.proxy.admin.items('tunnels')).at(-1)?.identity);

    it.each(['3', '2'])('lets in each token and JWT, and keeps out the rest, on HTTP/%s', async (version) => {
      const connection = await (version === '3' ? stage.connect() : stage.connectHttp2());
      const basic = (pair: string) => ({ 'proxy-authorization': `Basic ${btoa(pair)}` });
      const right = [
        [bearer('b2'), 'bob'],
        [{ ...NONE, authorization: `Bearer ${stage.proxy.token}` }, 'alice'],
        [basic('bob:b2'), 'bob'],
        [await key.sign(), 'carol'],
        [{ ...NONE, 'x-relay-auth': 'b2' }, 'bob'],
      ] as const;
      for (const [fields, identity] of right) {
        await expectEcho(await connection.udp(stage.echo, fields));
        expect(await lastIdentity()).toBe(identity);
      }
      const wrong = [
        ...[NONE, bearer('b3'), bearer(stage.proxy.adminToken), basic('alice:b2')],
        ...[await key.sign(claims(-1)), await key.sign({ aud: 'x' }), await key.sign({ iss: 'x' })],
        ...[await signer('one').sign(), bearer(new UnsecuredJWT(claims(600)).encode())],
      ];
      for (const fields of wrong) {
        expect(await ask(connection, stage.echo, fields)).toMatch(/^407 .*error=http_request_denied/);
      }
    });

    it('challenges in the header that the client understands', async () => {
      const connection = await stage.connect();
      const refusal = async (fields = {}) =>
        (await connection.request({ ...udpRequest(stage.echo), ...NONE, ...fields })).response();
      const offer = expect.stringMatching(/^Basic realm=.*Bearer realm=/);
      expect(await refusal()).toMatchObject({ status: 407, headers: { 'proxy-authenticate': offer } });
      expect(await refusal({ authorization: 'Bearer x' })).toMatchObject({
        status: 401,
        headers: { 'www-authenticate': offer },
      });
    });

    it('lets in a certificate from its CA on HTTP/3, and no expired or foreign one', async () => {
      const attempt = (pair: object) =>
        stage
          .connect(pair)
          .then((connection) => ask(connection, stage.echo, NONE))
          .catch(() => 'no handshake');
      await expectEcho(
        await (
          await stage.connect(await stage.authority.issue({ commonName: 'dave' }))
        ).udp(stage.echo, NONE),
      );
      expect(await lastIdentity()).toBe('dave');
      expect(await attempt(await stage.authority.issue({ days: -1 }))).toMatch(/^407|no handshake/);
      expect(await attempt(await (await createAuthority()).issue())).toMatch(/^407|no handshake/);
    });

    it('does the same for curl over TCP', async () => {
      const { proxy, hosts } = stage;
      const status = async ({ cert, key }: { cert: string; key: string }) => {
        const file = hosts.client.lab.file('client.pem', cert + key);
        const options = [
          '-s',
          '-p',
          '-x',
          proxy.url,
          '--proxy-cacert',
          proxy.caFile,
          '--proxy-cert',
          file,
          '--noproxy',
          '',
        ];
        // The policy keeps the admin port closed: 403 shows that the client got past authentication.
        const target = `http://127.0.0.1:${proxy.adminPort}/`;
        return (await hosts.client.attempt('curl', [...options, '-w', '%{http_connect}', target])).stdout;
      };
      expect(await status(await stage.authority.issue({ commonName: 'erin' }))).toBe('403');
      await logged(proxy, { msg: 'refused', identity: 'erin' });
      expect(await status(await stage.authority.issue({ days: -1 }))).toMatch(/407|000/);
      expect(await status(await (await createAuthority()).issue())).toMatch(/407|000/);
    });

    it('closes a tunnel when its JWT expires', async () => {
      const connection = await stage.connect();
      const tunnel = await connection.udp(stage.echo, await key.sign(claims(4)));
      await tunnel.ended();
      await logged(stage.proxy, { msg: 'tunnel', identity: 'carol', reason: 'the credential expired' });
    });

    it('closes the tunnels of a CA that is replaced, and admits no more on their connection', async () => {
      const connection = await stage.connect(await stage.authority.issue());
      const tunnel = await connection.udp(stage.echo, NONE);
      const keys = { jwks: JSON.stringify({ keys: [key.jwk] }) };
      await reconfigure(stage.proxy, {
        secrets: { keys, clients: { 'ca.crt': (await createAuthority()).cert } },
      });
      await tunnel.ended();
      expect(await ask(connection, stage.echo, NONE)).toMatch(/^407 .*not from a trusted CA/);
    });

    it('never logs a secret', () => {
      expect(stage.proxy.process.stdout).not.toMatch(
        new RegExp(`${stage.proxy.token}|${stage.proxy.adminToken}|eyJ`),
      );
    });
  });

  it('follows the rotation of keys at a JWKS URL, and outlives its issuer', async () => {
    const lab = testLab();
    const [certificate, old, next] = [await serverCertificate(lab), signer('old'), signer('next')];
    const issuer = { keys: [old.jwk], fetches: 0 };
    const server = createServer(certificate, (_, response) => {
      issuer.fetches++;
      response.end(JSON.stringify({ keys: issuer.keys }));
    });
    lab.defer(() => void server.close().closeAllConnections());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const jwksUrl = `https://127.0.0.1:${(server.address() as AddressInfo).port}/keys`;
    const env = { NODE_EXTRA_CA_CERTS: certificate.caFile };
    const { connect, echo } = await loopbackStage(lab, {
      spec: { auth: { jwt: { ...ISSUER, jwksUrl } } },
      env,
    });
    const connection = await connect();
    const tunnel = await connection.udp(echo, await old.sign());
    for (let i = 0; i < 20; i++)
      expect(await ask(connection, echo, await signer(`${i}`).sign())).toMatch(/^407/);
    expect(issuer.fetches).toBeLessThan(5);

    issuer.keys = [next.jwk];
    await waitFor('the new key', async () => (await ask(connection, echo, await next.sign())) === '200');
    await tunnel.ended();
    server.close().closeAllConnections();
    expect(await ask(connection, echo, await old.sign())).toMatch(/^407/);
    expect(await ask(connection, echo, await next.sign())).toBe('200');
  });

  describe('and the target policy', () => {
    const stage = shared(async (lab) => {
      const records = {
        'echo.test': ['127.0.0.1'],
        'private.test': ['127.0.0.9'],
        '*.slow.test': 'silent' as const,
      };
      const dns = await dnsServer(lab.loopback, '127.0.0.1', records);
      const targets = [
        { action: 'Deny' as const, identities: ['anonymous'], hosts: ['*.test'] },
        { action: 'Allow' as const, cidrs: ['127.0.0.1'] },
      ];
      const auth = { anonymous: true, tokens: { secretName: 'tokens' } };
      const spec = { auth, targets, dns: { servers: [dns.server], searches: ['test'], timeout: '80s' } };
      return { dns, ...(await loopbackStage(lab, { spec })) };
    });
    const named = (address: string) => ({ address, port: stage.echo.port });

    it('admits anonymous clients under their own rules, which a short name does not escape', async () => {
      const connection = await stage.connect();
      await expectEcho(await connection.udp(stage.echo, NONE));
      await expectEcho(await connection.udp(named('echo')));
      for (const name of ['echo.test', 'ECHO.test.', 'echo']) {
        expect(await ask(connection, named(name), NONE)).toMatch(/^403/);
      }
    });

    it('refuses a name for a prohibited address, and dials only the allowed ones of another', async () => {
      const connection = await stage.connect();
      const refusal = await ask(connection, named('private.test'));
      expect(refusal).toMatch(/^403 .*error=destination_ip_prohibited/);
      expect(refusal).not.toContain('127.0.0.9');
      stage.dns.records['both.test'] = ['127.0.0.9', '127.0.0.1'];
      await expectEcho(await connection.udp(named('both.test')));
    });

    it('keeps a tunnel on its address when the answer changes, and judges the new answer', async () => {
      const connection = await stage.connect();
      stage.dns.records['moving.test'] = { addresses: ['127.0.0.1'], ttl: 0 };
      const tunnel = await connection.udp(named('moving.test'));
      stage.dns.records['moving.test'] = { addresses: ['::ffff:127.0.0.9'], ttl: 0 };
      expect(await ask(connection, named('moving.test'))).toMatch(/^403/);
      await expectEcho(tunnel);
    });

    it('resolves nothing for a client that is not let in', async () => {
      expect(await ask(await stage.connect(), named('unasked.test'), bearer('wrong'))).toMatch(/^407/);
      expect(stage.dns.queries.map(({ name }) => name)).not.toContain('unasked.test');
    });

    it('opens a tunnel by a new name while 50 other names are still unanswered', async () => {
      const connection = await stage.connect();
      let answered = 0;
      for (let i = 0; i < 50; i++)
        void ask(connection, named(`${i}.slow.test`)).then(
          () => answered++,
          () => {},
        );
      const slow = () =>
        new Set(stage.dns.queries.map(({ name }) => name).filter((name) => name.includes('slow')));
      await waitFor('all 50 queries', () => slow().size === 50);
      stage.dns.records['fresh.test'] = ['127.0.0.1'];
      await expectEcho(await connection.udp(named('fresh.test')));
      expect(answered).toBe(0);
    });
  });
});
