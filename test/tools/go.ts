import fs from 'node:fs';
import path from 'node:path';
import { cached, contentsOf } from './cache.js';
import { CHECKOUT, run } from './command.js';

/** For large programs that no benchmark times. Without inlining they compile in about two thirds of the time. */
export const QUICK_TO_COMPILE = ['-gcflags=all=-l -dwarf=false'];

/**
 * Builds a Go module's own programs and those of its `tool` directives, and gives the folder that
 * holds them. `module` is the folder of go.mod, absolute or relative to the checkout.
 */
export function goPrograms(module: string, linkerFlags = '', compiler: string[] = []): Promise<string> {
  const cwd = path.resolve(CHECKOUT, module);
  const files = fs.readdirSync(cwd, { recursive: true, encoding: 'utf8' });
  const packages = [
    ...(files.some((file) => file.endsWith('.go')) ? ['./...'] : []),
    ...(/^tool\b/m.test(fs.readFileSync(path.join(cwd, 'go.mod'), 'utf8')) ? ['tool'] : []),
  ];
  const flags = ['-buildvcs=false', ...compiler, '-ldflags', `-s -w ${linkerFlags}`.trim()];
  return cached(`go-${path.basename(cwd)}`, [...flags, ...contentsOf(cwd)], (folder) =>
    run(['go', 'install', ...flags, ...packages], { cwd, env: { GOBIN: folder, CGO_ENABLED: '0' } }),
  );
}
