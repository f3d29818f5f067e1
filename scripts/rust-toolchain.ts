/** What `tune.ts` needs to know of the installed Rust. */
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';

const rustc = (...args: string[]): string => execFileSync('rustc', args, { encoding: 'utf8' }).trim();
const version = rustc('--version', '--verbose');

export const HOST = /^host: (\S+)/m.exec(version)![1]!;
export const LLVM_MAJOR = /^LLVM version: (\d+)/m.exec(version)![1]!;

/** rustup's or Debian's. That of another LLVM than rustc's may not read its counts. */
export function findProfdata(): string | undefined {
  return [
    `${rustc('--print', 'sysroot')}/lib/rustlib/${HOST}/bin/llvm-profdata`,
    `/usr/bin/llvm-profdata-${LLVM_MAJOR}`,
  ].find((file) => fs.existsSync(file));
}
