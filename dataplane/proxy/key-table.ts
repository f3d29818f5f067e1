/** A hash table whose keys are bytes picked out of a packet, so that a lookup allocates nothing. */
import { randomFillSync } from 'node:crypto';

const MAX_KEY = 72;

/** Tabulation hashing with secret tables: clients choose parts of keys, and must not find collisions. */
const TABULATION = randomFillSync(new Int32Array(MAX_KEY * 256));
/** Keeps a hash a small integer, which a Map takes without boxing. */
const HASH_MASK = 0x3fff_ffff;

export class Key {
  readonly bytes = Buffer.alloc(MAX_KEY);
  length = 0;
  hash = 0;

  /** Goes back to an earlier state, or with no arguments to the empty key. */
  rewind(length = 0, hash = 0): this {
    this.length = length;
    this.hash = hash;
    return this;
  }

  push(byte: number): this {
    this.hash ^= TABULATION[(this.length << 8) | byte]! & HASH_MASK;
    this.bytes[this.length++] = byte;
    return this;
  }

  append(bytes: Uint8Array, at: number, length: number): this {
    for (let i = 0; i < length; i++) this.push(bytes[at + i]!);
    return this;
  }

  is(text: string): boolean {
    if (text.length !== this.length) return false;
    for (let i = 0; i < text.length; i++) if (text.charCodeAt(i) !== this.bytes[i]) return false;
    return true;
  }
}

interface Entry<Value> {
  /** In Latin-1, the smallest way to keep a few bytes. */
  readonly key: string;
  readonly value: Value;
  next?: Entry<Value>;
}

export class KeyTable<Value> {
  private readonly chains = new Map<number, Entry<Value>>();

  get empty(): boolean {
    return this.chains.size === 0;
  }

  get(key: Key): Value | undefined {
    let entry = this.chains.get(key.hash);
    while (entry && !key.is(entry.key)) entry = entry.next;
    return entry?.value;
  }

  /** The key is not in the table. */
  add(key: Key, value: Value): void {
    const next = this.chains.get(key.hash);
    this.chains.set(key.hash, { key: key.bytes.toString('latin1', 0, key.length), value, next });
  }

  delete(key: Key): void {
    let previous: Entry<Value> | undefined;
    let entry = this.chains.get(key.hash);
    while (entry && !key.is(entry.key)) [previous, entry] = [entry, entry.next];
    if (!entry) return;
    if (previous) previous.next = entry.next;
    else if (entry.next) this.chains.set(key.hash, entry.next);
    else this.chains.delete(key.hash);
  }
}
