/** Resolves targets' names: from the hosts file, from the cache, or by a lookup that all its askers share. */
import fs from 'node:fs';
import { LRUCache } from 'lru-cache';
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
import { type Answer, type Failure, Lookup, type Resolution, type Result, type Suffices } from './lookup.js';

/** Each lookup in progress holds a descriptor and a channel. */
export const MAX_LOOKUPS = 1024;
/** Above what a browser needs for a page, and far from taking all of `MAX_LOOKUPS`. */
export const MAX_LOOKUPS_PER_CONNECTION = 128;
/** Whatever one identity asks for, half are left to the others. */
export const MAX_LOOKUPS_PER_IDENTITY = MAX_LOOKUPS / 2;
const CACHED_NAMES = 8192;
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

/** A connection that asks for names. Its lookups are counted, so that one client cannot hold them all. */
export interface Asker {
  lookups: number;
}

const FAILURES: Record<Failure, [error: string, details: string]> = {
  not_found: ['dns_error', 'the name has no address'],
  timeout: ['dns_timeout', 'the DNS server did not answer'],
  failed: ['dns_error', 'the DNS server failed or refused to answer'],
};

function textOf(file: string): string {
  return fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : '';
}

export class NameResolver {
  private readonly cache = new LRUCache<string, Result>({ max: CACHED_NAMES });
  private readonly pending = new Map<string, Lookup>();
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

  /** `name` is in lower case. `suffices` is asked about an answer that still lacks a family. Throws `Refused`. */
  async resolve(
    name: string,
    asker: Asker,
    identity: string,
    suffices: Suffices = () => true,
  ): Promise<Resolution> {
    const listed = this.systemFiles().hosts.get(canonicalName(name));
    if (listed) return { name: canonicalName(name), addresses: listed };
    const answer =
      this.cached(name, suffices) ??
      (await (this.pending.get(name) ?? this.begin(name, asker, identity)).wait(suffices));
    if (typeof answer === 'string') throw new Refused(502, ...FAILURES[answer]);
    return answer;
  }

  private cached(name: string, suffices: Suffices): Answer | undefined {
    const result = this.cache.get(name);
    if (!result || (result.partial && typeof result.answer !== 'string' && !suffices(result.answer)))
      return undefined;
    outcomes.cached.add();
    return result.answer;
  }

  private begin(name: string, asker: Asker, identity: string): Lookup {
    if (asker.lookups >= MAX_LOOKUPS_PER_CONNECTION) {
      throw overLimit(tooManyOnConnection, 'this connection is waiting for too many names');
    }
    if (this.pending.size >= MAX_LOOKUPS) throw overLimit(tooMany, 'the proxy is waiting for too many names');
    const held = this.byIdentity.get(identity) ?? { lookups: 0 };
    if (held.lookups >= MAX_LOOKUPS_PER_IDENTITY) {
      throw overLimit(tooManyOfIdentity, 'this identity is waiting for too many names');
    }
    const { settings } = this;
    const rules = settings.searches ? { searches: settings.searches, ndots: 1 } : this.systemFiles().rules;
    const lookup = new Lookup(namesToTry(name, rules), settings, (result) => {
      asker.lookups--;
      if (--held.lookups === 0) this.byIdentity.delete(identity);
      this.pending.delete(name);
      outcomes[typeof result.answer === 'string' ? result.answer : 'answered'].add();
      if (result.ttl > 0 && settings === this.settings) this.cache.set(name, result, { ttl: result.ttl });
    });
    this.byIdentity.set(identity, held);
    held.lookups++;
    asker.lookups++;
    this.pending.set(name, lookup);
    return lookup;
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
