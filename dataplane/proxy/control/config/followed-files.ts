/**
 * Follows files by polling their status. Unlike inotify, that sees a Kubernetes volume swap its links,
 * an editor rename its copy into place, and a change on a network file system, all in the same way.
 */
import fs from 'node:fs';
import { filesAt, readFiles, type SourceFile, STANDARD_INPUT } from './documents.js';

const POLL_MS = 400;
/** A file must stand still for this long, so that half of a slow write is not taken for the whole. */
const SETTLE_MS = 100;
/** A read can fail for want of a descriptor or of memory, which passes with no change to the file. */
const FIRST_RETRY_MS = 500;
const SLOWEST_RETRY_MS = 5000;

function isStream(location: string): boolean {
  if (location === STANDARD_INPUT) return true;
  const status = fs.statSync(location, { throwIfNoEntry: false });
  return status !== undefined && !status.isFile() && !status.isDirectory();
}

function versionOf(location: string): string {
  try {
    const versions = filesAt(location).map((file) => {
      const { ino, size, ctimeMs } = fs.statSync(file);
      return [file, ino, size, ctimeMs];
    });
    return versions.join();
  } catch (error) {
    return String(error);
  }
}

export class FollowedFiles {
  /** Standard input and pipes can be read only once. */
  private readonly streams = new Map<string, SourceFile[]>();
  private readonly locations: string[];
  private readVersion = '';
  private retryAt = Infinity;
  private retryDelay = FIRST_RETRY_MS;
  private timer?: NodeJS.Timeout;

  constructor(locations: readonly string[]) {
    this.locations = [...new Set(locations)];
    for (const location of this.locations.filter(isStream)) this.streams.set(location, readFiles([location]));
  }

  read(): SourceFile[] {
    const version = this.version();
    if (version !== this.readVersion) this.retryDelay = FIRST_RETRY_MS;
    this.readVersion = version;
    this.retryAt = Infinity;
    try {
      return this.locations.flatMap((location) => this.streams.get(location) ?? readFiles([location]));
    } catch (error) {
      // A file that is missing has a new version when it comes.
      if (this.locations.every((location) => this.streams.has(location) || fs.existsSync(location)))
        this.retry();
      throw error;
    }
  }

  /** Makes `follow` call back soon even if no file changes, to retry after a temporary failure. */
  retry(): void {
    this.retryAt = performance.now() + this.retryDelay;
    this.retryDelay = Math.min(2 * this.retryDelay, SLOWEST_RETRY_MS);
  }

  /** Calls `onChange` whenever the files differ from what `read` last saw, and again after a failed read. */
  follow(onChange: () => void): void {
    const poll = (previous: string): void => {
      const current = this.version();
      const settling = current !== this.readVersion && current !== previous;
      this.timer = setTimeout(poll, settling ? SETTLE_MS : POLL_MS, current);
      if (settling || (current === this.readVersion && performance.now() < this.retryAt)) return;
      this.retryAt = Infinity;
      onChange();
    };
    poll(this.readVersion);
  }

  close(): void {
    clearTimeout(this.timer);
  }

  private version(): string {
    return this.locations.map((location) => (this.streams.has(location) ? '' : versionOf(location))).join();
  }
}
