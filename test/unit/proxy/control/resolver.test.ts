import { describe, expect, it } from 'vitest';
import {
  MAX_LOOKUPS,
  MAX_LOOKUPS_PER_CONNECTION,
  MAX_LOOKUPS_PER_IDENTITY,
  NameResolver,
} from '../../../../dataplane/proxy/control/admission/resolver.js';
import { namesToTry, parseResolvConf } from '../../../../dataplane/proxy/control/config/dns-settings.js';
import { limitCounter } from '../../../../dataplane/telemetry/counters.js';
import { type DnsAnswer, dnsServer, testLab, waitFor } from '../../../lab/vitest.js';

async function setUp(
  records: Record<string, DnsAnswer>,
  { timeout = '20s', resolvConf = '', hosts = '' } = {},
) {
  const lab = testLab();
  const dns = await dnsServer(lab.loopback, '127.0.0.1', records);
  const files = { hosts: lab.file('hosts', hosts), resolvConf: lab.file('resolv.conf', resolvConf) };
  const resolver = new NameResolver({ servers: [dns.server], timeout }, files);
  const resolve = (name: string, asker = { lookups: 0 }, identity = name) =>
    resolver.resolve(name, asker, identity).catch((error) => error.refusal ?? Promise.reject(error));
  const asked = () => dns.queries.filter(({ type }) => type === 1).map(({ name }) => name);
  return { dns, resolver, resolve, asked };
}

describe('names', () => {
  it('gives both families, IPv4 first, and asks once for many tunnels', async () => {
    const { resolve, asked } = await setUp({ 'a.test': ['2001:db8::1', '192.0.2.1'] });
    const answers = [...(await Promise.all([resolve('a.test'), resolve('a.test')])), await resolve('a.test')];
    expect(answers).toEqual(Array(3).fill({ name: 'a.test', addresses: ['192.0.2.1', '2001:db8::1'] }));
    expect(new Set(asked()).size).toBe(1);
  });

  it('keeps an answer for its TTL and no longer', async () => {
    const records = { 'long.test': 60, 'short.test': 1, 'never.test': 0 };
    const entries = Object.entries(records).map(([name, ttl]) => [name, { addresses: ['192.0.2.1'], ttl }]);
    const { dns, resolve } = await setUp(Object.fromEntries(entries));
    for (const name of Object.keys(records)) {
      await resolve(name);
      dns.records[name] = ['192.0.2.2'];
    }
    expect((await resolve('never.test')).addresses).toEqual(['192.0.2.2']);
    await waitFor('the TTL to pass', async () => (await resolve('short.test')).addresses[0] === '192.0.2.2');
    expect((await resolve('long.test')).addresses).toEqual(['192.0.2.1']);
  });

  it('reads the hosts file first', async () => {
    const hosts = '# comment\r\n::1 Own.test\r\n127.0.0.9\town.test alias # other\r\n';
    const { resolve, asked } = await setUp({ 'own.test': ['192.0.2.1'] }, { hosts });
    expect((await resolve('own.test.')).addresses).toEqual(['127.0.0.9', '::1']);
    expect((await resolve('alias')).addresses).toEqual(['127.0.0.9']);
    expect(asked()).toEqual([]);
  });

  it('tries the search domains in order, past one that fails', async () => {
    const resolvConf = 'search old.test\nsearch none.test broken.test corp.test\n';
    const { resolve } = await setUp(
      { 'db.broken.test': 'servfail', 'db.corp.test': ['192.0.2.1'] },
      { resolvConf },
    );
    expect(await resolve('db')).toEqual({ name: 'db.corp.test', addresses: ['192.0.2.1'] });
    expect(await resolve('db.')).toMatchObject({ status: 502, error: 'dns_error' });
  });

  it('orders the search by ndots', () => {
    const rules = parseResolvConf('search svc.test.\noptions edns0 ndots:2');
    expect(namesToTry('a.b', rules)).toEqual(['a.b.svc.test', 'a.b']);
    expect(namesToTry('a.b.c', rules)).toEqual(['a.b.c', 'a.b.c.svc.test']);
  });

  it('waits for a late family only with the requests that need it, also after a partial answer was cached', async () => {
    let release!: () => void;
    const late = new Promise<void>((resolve) => (release = resolve));
    const record = {
      addresses: ['192.0.2.1', '2001:db8::1'],
      after: (family: number) => family === 4 && late,
    };
    const { resolver } = await setUp({ 'shared.test': record, 'cached.test': record });
    const any = (name: string) => resolver.resolve(name, { lookups: 0 }, 'ann');
    const ipv4 = (name: string) =>
      resolver.resolve(name, { lookups: 0 }, 'bob', ({ addresses }) => addresses.includes('192.0.2.1'));

    expect((await any('cached.test')).addresses).toEqual(['2001:db8::1']);
    await waitFor('the lookup to be given up', () => resolver.inProgress === 0);
    const waiting = [ipv4('shared.test'), ipv4('cached.test')];
    // The first waits out the delay beside a request that stays; the second comes after it.
    for (let n = 0; n < 2; n++) expect((await any('shared.test')).addresses).toEqual(['2001:db8::1']);
    release();
    for (const { addresses } of await Promise.all(waiting)) expect(addresses).toEqual(record.addresses);
    expect((await any('cached.test')).addresses).toEqual(record.addresses);
  });

  it('gives what it has at the timeout, if the other family never answers', async () => {
    const after = (family: number) => family === 4 && new Promise(() => {});
    const { resolver } = await setUp(
      { 'a.test': { addresses: ['2001:db8::1'], after } },
      { timeout: '1500ms' },
    );
    const { addresses } = await resolver.resolve('a.test', { lookups: 0 }, 'ann', () => false);
    expect([addresses, resolver.inProgress]).toEqual([['2001:db8::1'], 0]);
  });

  it('says why a name failed', async () => {
    const { resolve } = await setUp({ 'broken.test': 'servfail' });
    expect(await resolve('none.test')).toMatchObject({ status: 502, details: 'the name has no address' });
    expect(await resolve('broken.test')).toMatchObject({
      status: 502,
      details: expect.stringMatching(/failed/),
    });
    const impatient = await setUp({ 'slow.test': 'silent' }, { timeout: '100ms' });
    expect(await impatient.resolve('slow.test')).toMatchObject({ status: 502, error: 'dns_timeout' });
    expect(impatient.resolver.inProgress).toBe(0);
  });
});

describe('limits', () => {
  it('refuses the lookup after the last of a connection, and serves another connection', async () => {
    const { resolve, resolver } = await setUp({ '*.slow.test': 'silent', 'a.test': ['192.0.2.1'] });
    const greedy = { lookups: 0 };
    for (let i = 0; i < MAX_LOOKUPS_PER_CONNECTION; i++) void resolve(`${i}.slow.test`, greedy);
    expect(await resolve('more.slow.test', greedy)).toMatchObject({ status: 429 });
    expect(limitCounter('dns_lookups_per_connection').value).toBe(1);
    expect((await resolve('a.test')).addresses).toEqual(['192.0.2.1']);
    expect(resolver.inProgress).toBe(MAX_LOOKUPS_PER_CONNECTION);
  });

  it.each([
    ['dns_lookups_per_identity', MAX_LOOKUPS_PER_IDENTITY, 'alice'],
    ['dns_lookups', MAX_LOOKUPS, undefined],
  ])('refuses the lookup past %s, and recovers', async (limit, most, identity) => {
    const { resolve, resolver } = await setUp({ '*.slow.test': 'silent' }, { timeout: '200ms' });
    const lookUp = (i: number) => resolve(`${i}.slow.test`, undefined, identity);
    const refusals = await Promise.all(Array.from({ length: most + 1 }, (_, i) => lookUp(i)));
    expect(refusals.map(({ status }) => status)).toEqual([...Array(most).fill(502), 429]);
    expect([limitCounter(limit).value, resolver.inProgress, (await lookUp(0)).status]).toEqual([1, 0, 502]);
  });
});
