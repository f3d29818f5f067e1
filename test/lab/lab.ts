import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { debianPackages } from '../tools/debian.js';
import { Host, NamespaceHost } from './host.js';

export const LAB_PACKAGES = ['iproute2', 'nftables', 'iputils-ping', 'curl'];

let networkTools: Promise<void> | undefined;

/** Owns the hosts, processes, sockets and files of a test, and ends them all together. */
export class Lab {
  /** The machine itself. Needs no root; keep its traffic on 127.0.0.0/8 and ::1. */
  readonly loopback: Host = new Host(this, 'loopback');
  private readonly cleanups = new Set<() => unknown>();

  /** Runs `cleanup` on close, newest first, unless the returned function is called before. */
  defer(cleanup: () => unknown): () => void {
    this.cleanups.add(cleanup);
    return () => void this.cleanups.delete(cleanup);
  }

  /** A new host with only its loopback interface. Needs root. */
  async host(name: string): Promise<NamespaceHost> {
    await (networkTools ??= debianPackages(...LAB_PACKAGES));
    return NamespaceHost.create(this, name);
  }

  directory(): string {
    const path = mkdtempSync(join(tmpdir(), 'masque-lab-'));
    this.defer(() => rmSync(path, { recursive: true, force: true }));
    return path;
  }

  /** Writes a file in a new directory and returns its path. */
  file(name: string, contents: string | Buffer): string {
    const path = join(this.directory(), name);
    writeFileSync(path, contents);
    return path;
  }

  async close(): Promise<void> {
    for (const cleanup of [...this.cleanups].reverse()) {
      if (this.cleanups.delete(cleanup)) await cleanup();
    }
  }
}
