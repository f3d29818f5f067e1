/** Each shape of certificate, the server's and the client's, gets one verdict on all three HTTP versions. */
import { describe, expect, it } from 'vitest';
import { connectHttp3 } from '../../../dataplane/http/h3/client.js';
import { MASQUE, tcpTarget, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { expectEcho, logged, reconfigure } from './ask.js';
import {
  extensions as x,
  keys,
  type Made,
  make,
  names,
  revocationList,
  type Shape,
} from './certificate-shapes.js';
import { onEveryVersion } from './every-version.js';

const CA: Shape = { extensions: [x.ca()] };
const CLIENT: Shape = { extensions: [x.forClients, x.forSigning] };
const EXPIRED: Shape = { days: [-30, -1] };
const rsa = keys.rsa();

interface ClientShape {
  /** Leaf first. */
  presented: Made[];
  trusted: Made[];
}

/** From the root down to the leaf. The root is trusted and the rest presented. */
function chain(...shapes: Shape[]): ClientShape {
  const made: Made[] = [];
  for (const shape of shapes) made.unshift(make(shape, made[0]));
  return { trusted: made.slice(-1), presented: made.length > 1 ? made.slice(0, -1) : made };
}

const constrained = (constraint: Buffer, name: Buffer) =>
  chain({ extensions: [x.ca(), constraint] }, { extensions: [x.alternatives(name)] });
const named = (shape: Shape, issuer: Made) => make({ ...shape, name: 'alice' }, issuer);
const [root, impostor] = [make({ ...CA, name: 'root' }), make({ ...CA, name: 'root' })];
const middle = make(CA, root);
const lower = make(CA, middle);
const pinnedCa = make(CA, make(CA));
const lapsed = make({ ...CA, ...EXPIRED });
const quoting = x.unknown(false, `\n${named(CLIENT, root).cert}`);

const ADMITTED = /^200$/;
/** quic-go keeps back a certificate that the proxy does not ask for, and rustls verifies no weak key. */
const REFUSED = /^407|no handshake/;
const OUTSIDE = /has a name that its CA may not issue/;

const CLIENTS: [string, ClientShape, RegExp][] = [
  ['P-256', chain(CA, CLIENT), ADMITTED],
  ['P-384', chain(CA, { ...CLIENT, keys: keys.ec('P-384') }), ADMITTED],
  ['Ed25519', chain(CA, { ...CLIENT, keys: keys.ed25519() }), ADMITTED],
  ['RSA-2048', chain(CA, { ...CLIENT, keys: rsa }), ADMITTED],
  ['version 1', chain(CA, {}), ADMITTED],
  ['a version 1 root', chain({}, CLIENT), ADMITTED],
  ['an RSA root', chain({ ...CA, keys: rsa }, CLIENT), ADMITTED],
  ['a P-521 root', chain({ ...CA, keys: keys.ec('P-521') }, CLIENT), ADMITTED],
  ['a root that signed itself with SHA-1', chain({ ...CA, hash: 'sha1' }, CLIENT), ADMITTED],
  ['a leaf that is marked as a CA', chain(CA, CA), ADMITTED],
  ['a self-signed leaf that is itself trusted', chain(CA), ADMITTED],
  ['an intermediate', chain({ extensions: [x.ca(1)] }, CA, CLIENT), ADMITTED],
  [
    'a chain out of order',
    { trusted: [root], presented: [named(CLIENT, lower), middle, lower, root] },
    ADMITTED,
  ],
  ['a trusted intermediate alone', { trusted: [pinnedCa], presented: [named(CLIENT, pinnedCa)] }, ADMITTED],
  [
    'a renewed root beside its expired self',
    {
      trusted: [lapsed, make({ ...CA, name: lapsed.name, keys: lapsed.keys })],
      presented: [named(CLIENT, lapsed)],
    },
    ADMITTED,
  ],
  ['a permitted DNS name', constrained(x.permits(names.dns('a.test')), names.dns('b.A.test')), ADMITTED],
  ['a permitted URI', constrained(x.permits(names.uri('a.test')), names.uri('spiffe://a.test/b')), ADMITTED],
  [
    'a permitted e-mail address',
    constrained(x.permits(names.email('a.test')), names.email('b@a.test')),
    ADMITTED,
  ],
  [
    'a permitted address',
    constrained(x.permits(names.address(10, 0, 0, 0, 255, 0, 0, 0)), names.address(10, 1, 2, 3)),
    ADMITTED,
  ],
  ['another DNS name', constrained(x.permits(names.dns('a.test')), names.dns('ba.test')), OUTSIDE],
  ['an excluded DNS name', constrained(x.excludes(names.dns('a.test')), names.dns('b.a.test')), OUTSIDE],
  ['another URI', constrained(x.permits(names.uri('a.test')), names.uri('spiffe://b.test/a.test')), OUTSIDE],
  [
    'another e-mail address',
    constrained(x.permits(names.email('a.test')), names.email('b@b.a.test')),
    OUTSIDE,
  ],
  [
    'another address',
    constrained(x.permits(names.address(10, 0, 0, 0, 255, 0, 0, 0)), names.address(11, 1, 2, 3)),
    OUTSIDE,
  ],
  ['another subject', constrained(x.permits(names.directory('bob')), names.dns('a.test')), OUTSIDE],
  [
    'another host as the common name',
    chain({ extensions: [x.ca(), x.permits(names.dns('a.test'))] }, CA, { ...CLIENT, name: 'b.test' }),
    OUTSIDE,
  ],
  ['expired', chain(CA, { ...CLIENT, ...EXPIRED }), /"the client certificate has expired/],
  ['not yet valid', chain(CA, { ...CLIENT, days: [1, 30] }), /is not valid yet/],
  ['an expired root', chain({ ...CA, ...EXPIRED }, CLIENT), /a CA of .* has expired/],
  ['an expired intermediate', chain(CA, { ...CA, ...EXPIRED }, CLIENT), /a CA of .* has expired/],
  ['for servers only', chain(CA, { extensions: [x.forServers] }), /is not for client authentication/],
  ['for encryption only', chain(CA, { extensions: [x.forEncryption] }), /is not for client authentication/],
  [
    'a root for servers only',
    chain({ extensions: [x.ca(), x.forServers] }, CLIENT),
    /a CA of .* is not for client/,
  ],
  ['signed with SHA-1', chain(CA, { ...CLIENT, hash: 'sha1' }), /has a weak signature/],
  ['an RSA-1024 root', chain({ ...CA, keys: keys.rsa(1024) }, CLIENT), /a CA of .* has a weak key/],
  [
    'an unknown critical extension',
    chain(CA, { extensions: [x.unknown(true)] }),
    /unknown critical extension/,
  ],
  ['too long a path', chain({ extensions: [x.ca(0)] }, CA, CLIENT), /is further from its root/],
  ['issued by a client', chain(CA, { extensions: [x.notCa] }, CLIENT), /not from a trusted CA/],
  ['issued by a version 1 client', chain(CA, {}, CLIENT), /not from a trusted CA/],
  ['a root that is no CA', chain({ extensions: [x.notCa] }, CLIENT), /not from a trusted CA/],
  [
    'a root that may not sign certificates',
    chain({ extensions: [x.ca(), x.forSigning] }, CLIENT),
    /not from a trusted/,
  ],
  [
    "another CA of our CA's name",
    { trusted: [], presented: [named(CLIENT, impostor), impostor] },
    /not from a trusted/,
  ],
  [
    'quoting a good one in PEM',
    { trusted: [], presented: [named({ extensions: [quoting] }, impostor)] },
    /malformed/,
  ],
  ['a missing intermediate', { trusted: [], presented: [named(CLIENT, middle)] }, REFUSED],
  ['RSA-1024', chain(CA, { ...CLIENT, keys: keys.rsa(1024) }), REFUSED],
  ['P-521', chain(CA, { ...CLIENT, keys: keys.ec('P-521') }), ADMITTED],
];

const loopback = x.alternatives(names.address(127, 0, 0, 1));
const server = (shape: Shape): Shape => ({ extensions: [loopback], ...shape });

const SERVERS: [string, Shape[] | (() => Shape[]), RegExp?][] = [
  ['P-384', [server({ keys: keys.ec('P-384') })]],
  ['Ed25519', [server({ keys: keys.ed25519() })]],
  ['RSA-2048', [server({ keys: rsa })]],
  ['an intermediate', [CA, server({})]],
  ['an unknown extension', [{ extensions: [loopback, x.unknown(false)] }]],
  ['RSA-1024', [server({ keys: keys.rsa(1024) })], /RSA of 2048 bits/],
  ['RSA-2304', [server({ keys: keys.rsa(2304) })], /has 2304 bits/],
  ['RSA-8192', () => [server({ keys: keys.rsa8192() })], /has 8192 bits/],
  ['an RSA exponent of 3', [server({ keys: keys.rsa(2048, 3) })], /exponent is 3/],
  ['P-521', [server({ keys: keys.ec('P-521') })], /must be P-256/],
  ['version 1', [{}], /X.509 version 1/],
  ['an unknown critical extension', [{ extensions: [loopback, x.unknown(true)] }], /critical extension/],
  ['signed with SHA-1', [server({ hash: 'sha1' })], /cannot serve the certificate: ca md too weak/],
];

const pem = (made: Made[]) => made.map(({ cert }) => cert).join('');
const pairOf = (presented: Made[]) => ({ cert: pem(presented), key: presented[0]!.key });
const thrice = (pattern: RegExp) => Array(3).fill(expect.stringMatching(pattern));

describe.runIf(canRun('certificates', 'go', 'python3', 'openssl'))('certificates', () => {
  const allCas = { 'ca.crt': pem(CLIENTS.flatMap(([, { trusted }]) => trusted)) };
  const stage = shared(async (lab) => {
    const auth = { tokens: { secretName: 'tokens' }, clientCertificates: { secretName: 'clients' } };
    return {
      lab,
      target: await tcpTarget(lab.loopback, '127.0.0.1'),
      ...(await loopbackStage(lab, { spec: { auth, workers: 2 }, secrets: { clients: allCas } })),
    };
  });
  const attempts = (presented?: Made[], change: object = { token: undefined }) => {
    const { address, port, ca, caFile, token } = stage.proxy;
    const proxy = { address, port, ca, caFile, token, ...change };
    return onEveryVersion(stage.client, proxy, stage.target, presented && pairOf(presented));
  };
  const answers = async (...args: Parameters<typeof attempts>) =>
    (await attempts(...args)).map(({ answer }) => answer);
  const dryRun = () =>
    stage.lab.loopback.attempt(process.execPath, [
      MASQUE,
      'serve',
      '--dry-run',
      '-f',
      stage.proxy.manifestFile,
    ]);

  describe("a client's", () => {
    it.each(CLIENTS)('%s', async (_, { presented }, verdict) => {
      expect(await answers(presented)).toEqual(thrice(verdict));
      const [leaf, ...others] = presented;
      const { code } = await stage.lab.loopback.attempt('openssl', [
        ...['verify', '-purpose', 'sslclient', '-partial_chain', '-auth_level', '2', '-trusted'],
        stage.lab.file('trusted.pem', allCas['ca.crt']),
        ...['-untrusted', stage.lab.file('others.pem', pem([root, ...others]))],
        stage.lab.file('leaf.pem', leaf!.cert),
      ]);
      expect(code === 0, 'the verdict of openssl').toBe(verdict === ADMITTED);
    });

    // Only our own client will present a certificate with a key that is not its own.
    it.each([
      ['version 3', CLIENT],
      ['version 1', {}],
    ])('of %s is of no use on QUIC without its key', async (_, shape) => {
      const { address, port, ca } = stage.proxy;
      const { cert, key } = named(shape, root);
      const head = { method: 'CONNECT', authority: `127.0.0.1:${stage.target.port}`, fields: {} };
      const status = async (clientCertificate: { cert: string; key: string }) => {
        const signal = new AbortController().signal;
        const connection = await connectHttp3({
          remote: { address, port },
          serverName: address,
          ca,
          clientCertificate,
          signal,
        });
        return new Promise((resolve, onError) =>
          connection.request(head, { onResponse: (_, response) => resolve(response.status), onError }),
        ).finally(() => connection.close());
      };
      expect(await status({ cert, key })).toBe(200);
      await expect(status({ cert, key: impostor.key })).rejects.toThrow();
    });

    it('that is refused leaves its holder the use of a token', async () => {
      expect(await answers([named({ ...CLIENT, ...EXPIRED }, root)], {})).toEqual(thrice(ADMITTED));
    });

    it('CA that can admit nobody is warned of', async () => {
      const { code, stderr } = await dryRun();
      expect(code).toBe(0);
      for (const problem of ['has expired', 'has a key weaker', 'is not a CA']) {
        expect(stderr).toMatch(new RegExp(`Secret "clients": key "ca.crt": certificate \\d+ ${problem}`));
      }
    });
  });

  describe('a CRL', () => {
    const trust = (more: Record<string, string>) =>
      reconfigure(stage.proxy, { secrets: { clients: { 'ca.crt': root.cert, ...more } } });

    it.each(['ca.crl', 'crl.pem', 'ca.crt'])(
      'in %s closes the tunnels of what it names, and no others',
      async (key) => {
        const [kept, revoked] = [named(CLIENT, root), named(CLIENT, root)];
        await trust({});
        const open = await attempts([revoked]);
        expect(open.map(({ answer }) => answer)).toEqual(thrice(ADMITTED));
        const bystander = await (
          await stage.connect(pairOf([kept]))
        ).udp(stage.echo, { 'proxy-authorization': undefined });
        await trust({ [key]: (key === 'ca.crt' ? root.cert : '') + (await revocationList(root, [revoked])) });
        expect(await answers([revoked])).toEqual(thrice(/"the client certificate is revoked/));
        await Promise.all(open.map(({ ended }) => ended!()));
        expect(await answers([kept])).toEqual(thrice(ADMITTED));
        await expectEcho(bystander);
      },
    );

    it('that names an intermediate shuts out all below it, even what is listed in ca.crt', async () => {
      await trust({ 'ca.crt': pem([root, middle, lower]), 'ca.crl': await revocationList(root, [middle]) });
      expect(await answers([named(CLIENT, lower), lower, middle])).toEqual(thrice(/a CA of .* is revoked/));
    });

    it('that is overdue is enforced, with a warning', async () => {
      const revoked = named(CLIENT, root);
      await trust({ 'ca.crl': await revocationList(root, [revoked], -1) });
      expect(await answers([revoked])).toEqual(thrice(/is revoked/));
      expect(await answers([named(CLIENT, root)])).toEqual(thrice(ADMITTED));
      expect(stage.proxy.process.stdout).toContain('a CRL was due for renewal');
    });

    it('that is cut short admits no certificate, with a warning', async () => {
      await trust({ 'ca.crl': (await revocationList(root, [])).slice(0, 100) });
      expect(await answers([named(CLIENT, root)])).toEqual(thrice(/CRL is unreadable/));
      expect(await answers(undefined, {})).toEqual(thrice(ADMITTED));
      expect((await dryRun()).stderr).toMatch(/key "ca.crl": a CRL is damaged/);
    });
  });

  describe("the server's", () => {
    const install = (shapes: Shape[]) => {
      const { trusted, presented } = chain(CA, ...shapes);
      const { cert, key } = pairOf(presented);
      const secrets = { clients: allCas, tls: { 'tls.crt': cert, 'tls.key': key } };
      return { secrets, ca: pem(trusted), caFile: stage.lab.file('ca.crt', pem(trusted)) };
    };
    let served: object = {};

    it.each(SERVERS)('%s', async (_, shapes, refusal) => {
      const { secrets, ...trust } = install(Array.isArray(shapes) ? shapes : shapes());
      if (refusal) {
        stage.proxy.rewrite({ secrets });
        expect(await dryRun()).toMatchObject({ code: 1, stderr: expect.stringMatching(refusal) });
        const status = () => stage.proxy.admin.json('/api/v1/status');
        await waitFor('the refusal', async () => refusal.test((await status()).configError));
        await logged(stage.proxy, { msg: 'configuration refused; the previous one stays in use' });
      } else {
        await reconfigure(stage.proxy, { secrets });
        served = trust;
      }
      expect(await answers(undefined, served)).toEqual(thrice(ADMITTED));
    });
  });
});
