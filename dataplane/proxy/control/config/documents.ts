/** Reads YAML and JSON as people save them, and remembers where each field was for error messages. */
import fs from 'node:fs';
import path from 'node:path';
import {
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  parseAllDocuments,
  visit,
} from 'yaml';
import type { z } from 'zod';
import { explainIssues, type FieldPath, formatPath } from '../../../../crds/schema-errors.js';
import { isSelectorPath, SELECTOR_DEPTH } from '../../../../crds/selectors.js';

/**
 * A mistake in the user's files. The message has a line for each problem, with the file and line if known.
 */
export class ConfigError extends Error {}

export interface SourceFile {
  readonly name: string;
  readonly bytes: Buffer;
}

export const STANDARD_INPUT = '-';
/** Sixteen times the largest Secret: more than this is the wrong file. */
export const MAX_FILE_BYTES = 16 << 20;

const READ_ERRORS: Record<string, string> = { ENOENT: 'no such file or folder', EACCES: 'permission denied' };

const NOT_UTF8 = 'is not UTF-8; save the file as UTF-8';

/** What a line with a syntax error may show, and the parser's own message would not explain. */
const USUAL_CAUSES: [RegExp, string][] = [
  [/^```/, 'is the fence of a Markdown code block; remove it'],
  [/\u00A0/, 'has a no-break space (U+00A0); replace it with a plain one'],
  [/^\s*\/[/*]/, 'is a comment that neither JSON nor YAML allows; begin it with #'],
  [/\uFFFD/, NOT_UTF8],
];

/** One YAML document, or a part of one. */
export class SourceDocument {
  constructor(
    readonly value: unknown,
    private readonly locate: (path: FieldPath) => string,
  ) {}

  /** `file:line` of a field, or of the nearest one above it that exists. */
  where(path: FieldPath = []): string {
    return this.locate(path);
  }

  child(...prefix: FieldPath): SourceDocument {
    const value = prefix.reduce((parent, step) => Reflect.get(Object(parent), step), this.value);
    return new SourceDocument(value, (path) => this.locate([...prefix, ...path]));
  }

  /** `file:line: field: message` */
  describe(path: FieldPath, message: string): string {
    return [this.where(path), formatPath(path), message].filter(Boolean).join(': ');
  }

  error(path: FieldPath, message: string): ConfigError {
    return new ConfigError(this.describe(path, message));
  }

  /** Throws a ConfigError with every problem. */
  parse<Schema extends z.ZodType>(schema: Schema): z.output<Schema> {
    const result = schema.safeParse(this.value);
    if (result.success) return result.data;
    const problems = explainIssues(schema, this.value, result.error);
    throw new ConfigError(problems.map(({ path, message }) => this.describe(path, message)).join('\n'));
  }
}

/** UTF-8, or UTF-16 with or without a byte-order mark, told apart as in YAML 1.2 section 5.2. */
export function decodeText(bytes: Buffer): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new ConfigError('is UTF-32 or binary; save it as UTF-8');
  }
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  const littleEndian = (first === 0xff && second === 0xfe) || second === 0;
  if (!bigEndian && !littleEndian) return new TextDecoder().decode(bytes);
  const units = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  return new TextDecoder('utf-16le').decode(bigEndian ? units.swap16() : units);
}

/** The offset of the key or item that `path` leads to, going as far as the document does. */
function offsetOf(document: Document.Parsed, path: FieldPath): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range[0] ?? 0;
  for (const step of path) {
    if (isAlias(node)) node = node.resolve(document);
    const pair = isMap(node) && node.items.find(({ key }) => isScalar(key) && String(key.value) === step);
    const item = isSeq(node) && node.items[Number(step)];
    const marker = pair ? pair.key : item;
    if (!isNode(marker) || !marker.range) break;
    offset = marker.range[0];
    node = pair ? pair.value : item;
  }
  return offset;
}

/**
 * `tls:` with nothing after it means "left out", as it does to the API server. A selector that is left out
 * matches everything, so there it means an empty list.
 */
function withoutNulls(value: unknown, path: FieldPath = []): unknown {
  if (typeof value !== 'object' || value === null) return value;
  const below = (step: string | number): FieldPath => [...path, step].slice(-SELECTOR_DEPTH);
  if (Array.isArray(value)) return value.map((item, index) => withoutNulls(item, below(index)));
  const entries: [string, unknown][] = [];
  for (const [key, field] of Object.entries(value)) {
    if (typeof field !== 'object') entries.push([key, field]);
    else if (field !== null) entries.push([key, withoutNulls(field, below(key))]);
    else if (isSelectorPath(below(key))) entries.push([key, []]);
  }
  return Object.fromEntries(entries);
}

function textOf({ name, bytes }: SourceFile): string {
  try {
    // Files joined with `cat` keep their byte-order marks, and old editors end lines with CR alone.
    return decodeText(bytes)
      .replace(/\r\n?/g, '\n')
      .replace(/^\uFEFF/gm, '');
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${name}: ${error.message}`) : error;
  }
}

/** jq prints JSON values one after another. A marker on the line where each begins keeps the line numbers. */
function separateJsonValues(text: string): string {
  return /^\s*\{/.test(text) ? text.replace(/(?<=\}\n)(?=\{)/g, '--- ') : text;
}

/** The first fault of a document. It quotes nothing from the file, since the line may hold a secret. */
function faultIn(document: Document.Parsed, text: string): [offset: number, message: string] | undefined {
  const [error] = document.errors;
  if (error) {
    const line = text.slice(text.lastIndexOf('\n', error.pos[0]) + 1).split('\n', 1)[0]!;
    const cause = USUAL_CAUSES.find(([pattern]) => pattern.test(line));
    return [error.pos[0], cause?.[1] ?? error.message.replace(/: .*/s, '')];
  }
  const faults: [number, string][] = [];
  const anchors = new Set<string | undefined>();
  // The library's own checks of keys and of aliases each take quadratic time.
  visit(document, (_, node) => {
    if (isAlias(node)) {
      const message = 'no anchor has the name of this alias; put a value that begins with * in quotes';
      if (!anchors.has(node.source)) faults.push([node.range![0], message]);
    } else if (isNode(node)) anchors.add(node.anchor);
    if (isScalar(node) && typeof node.value === 'string' && node.value.includes('\uFFFD')) {
      faults.push([node.range![0], NOT_UTF8]);
    }
    const keys = new Set<unknown>();
    for (const { key } of isMap(node) ? node.items : []) {
      if (!isScalar(key)) continue;
      if (keys.has(key.value)) faults.push([key.range![0], 'Map keys must be unique']);
      keys.add(key.value);
    }
  });
  return faults[0];
}

function parseYaml(name: string, text: string): SourceDocument[] {
  const lineCounter = new LineCounter();
  const at = (offset: number): string => `${name}:${lineCounter.linePos(offset).line}`;
  const options = {
    lineCounter,
    merge: true,
    uniqueKeys: false,
    prettyErrors: false,
    logLevel: 'error',
  } as const;
  return [...parseAllDocuments(text, options)].flatMap((document) => {
    const fault = faultIn(document, text);
    if (fault) throw new ConfigError(`${at(fault[0])}: ${fault[1]}`);
    const locate = (path: FieldPath): string => at(offsetOf(document, path));
    let value: unknown;
    try {
      value = withoutNulls(document.toJS());
    } catch (cause) {
      const known = cause instanceof Error && !(cause instanceof RangeError);
      throw new ConfigError(`${locate([])}: ${known ? cause.message : 'an alias refers to itself'}`);
    }
    return value === null ? [] : [new SourceDocument(value, locate)];
  });
}

function countKeys(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  const fields = Object.values(value);
  return fields.reduce((sum, field) => sum + countKeys(field), Array.isArray(value) ? 0 : fields.length);
}

/**
 * Many times faster than YAML. Undefined for what is not JSON, or has a fault that only YAML would report.
 */
function parseJson(text: string): unknown {
  if (!/^\s*[{[]/.test(text) || text.includes('\uFFFD')) return undefined;
  try {
    const value: unknown = JSON.parse(text);
    // Outside strings there is one colon for each key, so a surplus is a key that came twice.
    const colons = text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|[^":]+/g, '').length;
    return colons === countKeys(value) ? withoutNulls(value) : undefined;
  } catch {
    return undefined;
  }
}

/** Leaves out empty documents. */
export function parseDocuments(file: SourceFile): SourceDocument[] {
  const text = textOf(file);
  const value = parseJson(text);
  if (value === undefined) return parseYaml(file.name, separateJsonValues(text));
  let located: SourceDocument | undefined;
  const locate = (path: FieldPath): string =>
    text.trimEnd().includes('\n')
      ? (located ??= parseYaml(file.name, text)[0]!).where(path)
      : `${file.name}:1`;
  return [new SourceDocument(value, locate)];
}

/** A folder stands for the manifests in it. Hidden files are editors' backups and a volume's own links. */
export function filesAt(location: string): string[] {
  if (location === STANDARD_INPUT || !fs.statSync(location).isDirectory()) return [location];
  const names = fs.readdirSync(location).filter((name) => /^[^.].*\.(ya?ml|json)$/i.test(name));
  if (names.length === 0) throw new ConfigError(`${location}: holds no .yaml, .yml or .json file`);
  return names.sort().map((name) => path.join(location, name));
}

/** Stops at the limit, since a pipe or a device has no size to ask for and may never end. */
function readBounded(descriptor: number, name: string): SourceFile {
  const pieces: Buffer[] = [];
  const piece = Buffer.allocUnsafe(65_536);
  for (let size = 0; size <= MAX_FILE_BYTES;) {
    const length = fs.readSync(descriptor, piece);
    if (length === 0) return { name, bytes: Buffer.concat(pieces) };
    pieces.push(Buffer.from(piece.subarray(0, length)));
    size += length;
  }
  throw new ConfigError(`${name}: is larger than ${MAX_FILE_BYTES >> 20} MiB`);
}

function readFile(name: string): SourceFile {
  if (name === STANDARD_INPUT) return readBounded(0, 'standard input');
  const descriptor = fs.openSync(name, 'r');
  try {
    return readBounded(descriptor, name);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Each location is a file, a folder, or "-" for standard input. */
export function readFiles(locations: readonly string[]): SourceFile[] {
  return locations.flatMap((location) => {
    try {
      return filesAt(location).map(readFile);
    } catch (error) {
      if (!(error instanceof Error && 'code' in error)) throw error;
      const name = 'path' in error ? error.path : location;
      throw new ConfigError(`${name}: ${READ_ERRORS[String(error.code)] ?? error.message}`);
    }
  });
}

export function readDocuments(locations: readonly string[]): SourceDocument[] {
  return readFiles(locations).flatMap(parseDocuments);
}
