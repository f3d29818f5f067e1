/** Memory that closed connections have left stays resident until someone asks for it. */
import v8 from 'node:v8';
import vm from 'node:vm';
import { addon } from './addon.js';

/** What the collector's finalizers free, such as TLS state, is freed a little after it returns. */
const FINALIZERS_MS = 100;

let collectGarbage: (() => void) | undefined;

/** Gives this thread's garbage back to the system. The thread stands still for a full collection. */
export function reclaimMemory(): void {
  v8.setFlagsFromString('--expose-gc');
  collectGarbage ??= vm.runInNewContext('gc');
  collectGarbage?.();
  setTimeout(() => addon.releaseFreeMemory(), FINALIZERS_MS).unref();
}
