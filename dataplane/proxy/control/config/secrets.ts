/** Finds the Secrets that a MasqueProxy names among the manifests, and reads their keys. */
import { z } from 'zod';
import { didYouMean, type FieldPath } from '../../../../crds/schema-errors.js';
import type { Warn } from '../../../contract/keys/key-material.js';
import { decodeText, type SourceDocument } from './documents.js';
import { envelope, type Manifest } from './manifests.js';

const base64 = z
  .string()
  .transform((text) => text.replace(/\s+/g, ''))
  .pipe(z.base64('is not base64; plain text goes under stringData'));

const secretManifest = z.strictObject({
  ...envelope,
  type: z.string().optional(),
  immutable: z.boolean().optional(),
  data: z.record(z.string(), base64).default({}),
  stringData: z.record(z.string(), z.string()).default({}),
});

export class Secret {
  private readonly values = new Map<string, { path: FieldPath; text(): string; bytes(): Buffer }>();

  /** What its readers warn of is added to `warnings`. */
  constructor(
    private readonly manifest: Manifest,
    private readonly warnings: string[],
  ) {
    const { data, stringData } = manifest.document.parse(secretManifest);
    for (const [key, value] of Object.entries(data)) {
      const bytes = (): Buffer => Buffer.from(value, 'base64');
      this.values.set(key, { path: ['data', key], text: () => decodeText(bytes()), bytes });
    }
    // As on a cluster, stringData wins.
    for (const [key, value] of Object.entries(stringData)) {
      this.values.set(key, { path: ['stringData', key], text: () => value, bytes: () => Buffer.from(value) });
    }
  }

  /** Gives `parse` the value of one key, and blames that key for what it throws. */
  read<T>(key: string, parse: (text: string) => T): T {
    const value = this.values.get(key);
    return this.blaming(value?.path ?? [], () => {
      if (value) return parse(value.text());
      const keys = [...this.values.keys()].map((name) => JSON.stringify(name)).join(', ');
      throw new Error(`it needs the key "${key}", and has ${keys || 'none'}`);
    });
  }

  readAll<T>(parse: (data: Record<string, string>, warn: Warn) => T): T {
    const texts = () => Object.fromEntries([...this.values].map(([key, { text }]) => [key, text()]));
    return this.blaming([], () => parse(texts(), this.warn));
  }

  readAllBytes<T>(parse: (files: Record<string, Buffer>, warn: Warn) => T): T {
    const files = Object.fromEntries([...this.values].map(([key, { bytes }]) => [key, bytes()]));
    return this.blaming([], () => parse(files, this.warn));
  }

  private readonly warn: Warn = (message) => {
    const { document, name } = this.manifest;
    this.warnings.push(document.describe([], `Secret ${JSON.stringify(name)}: ${message}`));
  };

  private blaming<T>(path: FieldPath, read: () => T): T {
    try {
      return read();
    } catch (error) {
      const message = error instanceof Error ? error.message : String(error);
      throw this.manifest.document.error(path, `Secret ${JSON.stringify(this.manifest.name)}: ${message}`);
    }
  }
}

/** The manifest that the field at `path` of `referrer` names. */
export function referenced(
  candidates: Manifest[],
  kind: string,
  name: string,
  referrer: SourceDocument,
  path: FieldPath,
): Manifest {
  const [match, twin] = candidates.filter((manifest) => manifest.name === name);
  if (twin) {
    const first = match!.document.where();
    throw twin.document.error([], `the ${kind} ${JSON.stringify(name)} is also defined at ${first}`);
  }
  if (match) return match;
  const names = candidates.map((manifest) => manifest.name);
  const others = names.length > 0 ? `, only ${names.map((other) => JSON.stringify(other)).join(', ')}` : '';
  const hint = didYouMean(name, names) || `${others}; add its file with -f`;
  throw referrer.error(path, `no ${kind} named ${JSON.stringify(name)} is among the manifests${hint}`);
}
