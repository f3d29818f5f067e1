/**
 * Resolves targets' names on c-ares, which needs no thread: `dns.lookup` has four, and four slow names
 * would stall every other. Each lookup has a channel of its own, so it has its own source port, can be
 * cancelled, and leaves no mark against a server that answers other names well.
 */
import type { RecordWithTtl } from 'node:dns';
import { Resolver } from 'node:dns/promises';
import fs from 'node:fs';
import { LRUCache } from 'lru-cache';
import { milliseconds } from '../../../../crds/fields.js';
import type { MasqueProxySpec } from '../../../../crds/masque-proxy.js';
import { counter, limitCounter } from '../../../telemetry/counters.js';
import {
  canonicalName,
  namesToTry,
  parseHosts,
  parseResolvConf,
  type SearchRules,
} from '../config/dns-settings.js';
import { overLimit, Refused } from '../requests/refusal.js';

/** Each lookup in progress holds a descriptor and a channel. */
export const MAX_LOOKUPS = 1024;
/** Above what a browser needs for a page, and far from taking all of `MAX_LOOKUPS`. */
export const MAX_LOOKUPS_PER_CONNECTION = 128;
/** Whatever one identity asks for, half are left to the others. */
export const MAX_LOOKUPS_PER_IDENTITY = MAX_LOOKUPS / 2;
const CACHED_NAMES = 8192;
/** Addresses of one family that are kept from an answer: more than a tunnel would try. */
const ADDRESSES_PER_FAMILY = 8;
const MAX_TTL_MS = 3_600_000;
/** How long to cache "no such name", or an answer that lacks a family because its query failed. */
const SHORT_TTL_MS = 5000;
/** Once one family has answered, how long to wait for the other. Some servers drop AAAA queries. */
const OTHER_FAMILY_MS = 250;
const FIRST_RETRY_MS = 1000;
const SYSTEM_FILES_TTL_MS = 5000;

const tooMany = limitCounter('dns_lookups');
const tooManyOnConnection = limitCounter('dns_lookups_per_connection');
const tooManyOfIdentity = limitCounter('dns_lookups_per_identity');
const outcome = (result: string) => counter('masque_dns_lookups_total', { result });
const outcomes = {
  cached: outcome('cached'),
  answered: outcome('answered'),
  not_found: outcome('not_found'),
  timeout: outcome('timeout'),
  failed: outcome('failed'),
};

export interface Resolution {
  /** The name that answered, with its search domain. */
  readonly name: string;
  /** IPv4 first: a UDP tunnel cannot notice that IPv6 is routed but broken. */
  readonly addresses: readonly string[];
}

/** A connection that asks for names. Its lookups are counted, so that one client cannot hold them all. */
export interface Asker {
  lookups: number;
}

type Failure = 'not_found' | 'timeout' | 'failed';
type Answer = Resolution | Failure;

const FAILURES: Record<Failure, [error: string, details: string]> = {
  not_found: ['dns_error', 'the name has no address'],
  timeout: ['dns_timeout', 'the DNS server did not answer'],
  failed: ['dns_error', 'the DNS server failed or refused to answer'],
};

function failureOf(error: NodeJS.ErrnoException): Failure {
  if (['ENOTFOUND', 'ENODATA', 'EBADNAME'].includes(error.code ?? '')) return 'not_found';
  return error.code === 'ETIMEOUT' || error.code === 'ECANCELLED' ? 'timeout' : 'failed';
}

async function query(channel: Resolver, name: string): Promise<{ answer: Answer; ttl: number }> {
  let impatience: NodeJS.Timeout | undefined;
  const settle = (records: RecordWithTtl[]): RecordWithTtl[] => {
    if (records.length > 0) impatience ??= setTimeout(() => channel.cancel(), OTHER_FAMILY_MS);
    return records.slice(0, ADDRESSES_PER_FAMILY);
  };
  const families = await Promise.all([
    channel.resolve4(name, { ttl: true }).then(settle, failureOf),
    channel.resolve6(name, { ttl: true }).then(settle, failureOf),
  ]);
  clearTimeout(impatience);
  const records = families.flatMap((family) => (typeof family === 'string' ? [] : family));
  const fault = families.find((family) => family === 'timeout' || family === 'failed');
  if (records.length === 0) return { answer: fault ?? 'not_found', ttl: fault ? 0 : SHORT_TTL_MS };
  return {
    answer: { name, addresses: records.map((record) => record.address) },
    ttl: Math.min(fault ? SHORT_TTL_MS : MAX_TTL_MS, ...records.map((record) => record.ttl * 1000)),
  };
}

function textOf(file: string): string {
  return fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : '';
}

export class NameResolver {
  private readonly cache = new LRUCache<string, Answer>({ max: CACHED_NAMES });
  private readonly pending = new Map<string, Promise<Answer>>();
  private readonly byIdentity = new Map<string, Asker>();
  private system?: { hosts: Map<string, string[]>; rules: SearchRules; readAt: number };

  constructor(
    private settings: MasqueProxySpec['dns'],
    private readonly files = { hosts: '/etc/hosts', resolvConf: '/etc/resolv.conf' },
  ) {}

  get inProgress(): number {
    return this.pending.size;
  }

  configure(settings: MasqueProxySpec['dns']): void {
    if (JSON.stringify(settings) !== JSON.stringify(this.settings)) this.cache.clear();
    this.settings = settings;
  }

  /** `name` is in lower case. Throws `Refused`. */
  async resolve(name: string, asker: Asker, identity: string): Promise<Resolution> {
    const listed = this.systemFiles().hosts.get(canonicalName(name));
    if (listed) return { name: canonicalName(name), addresses: listed };
    const cached = this.cache.get(name);
    if (cached) outcomes.cached.add();
    const answer = cached ?? (await (this.pending.get(name) ?? this.begin(name, asker, identity)));
    if (typeof answer === 'string') throw new Refused(502, ...FAILURES[answer]);
    return answer;
  }

  private begin(name: string, asker: Asker, identity: string): Promise<Answer> {
    if (asker.lookups >= MAX_LOOKUPS_PER_CONNECTION) {
      throw overLimit(tooManyOnConnection, 'this connection is waiting for too many names');
    }
    if (this.pending.size >= MAX_LOOKUPS) throw overLimit(tooMany, 'the proxy is waiting for too many names');
    const held = this.byIdentity.get(identity) ?? { lookups: 0 };
    if (held.lookups >= MAX_LOOKUPS_PER_IDENTITY) {
      throw overLimit(tooManyOfIdentity, 'this identity is waiting for too many names');
    }
    this.byIdentity.set(identity, held);
    held.lookups++;
    asker.lookups++;
    const lookup = this.search(name).finally(() => {
      asker.lookups--;
      if (--held.lookups === 0) this.byIdentity.delete(identity);
      this.pending.delete(name);
    });
    this.pending.set(name, lookup);
    return lookup;
  }

  private async search(name: string): Promise<Answer> {
    const { settings } = this;
    const rules = settings.searches ? { searches: settings.searches, ndots: 1 } : this.systemFiles().rules;
    const channel = new Resolver({ timeout: FIRST_RETRY_MS, tries: 6 });
    if (settings.servers?.length) channel.setServers(settings.servers);
    const deadline = setTimeout(() => channel.cancel(), milliseconds(settings.timeout));
    let result: Awaited<ReturnType<typeof query>> = { answer: 'not_found', ttl: 0 };
    for (const candidate of namesToTry(name, rules)) {
      const next = await query(channel, candidate);
      // As in glibc, a server's failure on one search domain does not end the search.
      if (next.answer !== 'not_found' || result.answer === 'not_found') result = next;
      if (next.answer !== 'not_found' && next.answer !== 'failed') break;
    }
    clearTimeout(deadline);
    const { answer, ttl } = result;
    outcomes[typeof answer === 'string' ? answer : 'answered'].add();
    if (ttl > 0 && settings === this.settings) this.cache.set(name, answer, { ttl });
    return answer;
  }

  private systemFiles(): { hosts: Map<string, string[]>; rules: SearchRules } {
    const now = performance.now();
    if (!this.system || now - this.system.readAt > SYSTEM_FILES_TTL_MS) {
      const hosts = parseHosts(textOf(this.files.hosts));
      this.system = { hosts, rules: parseResolvConf(textOf(this.files.resolvConf)), readAt: now };
    }
    return this.system;
  }
}
