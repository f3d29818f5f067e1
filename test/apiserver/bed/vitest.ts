import { afterAll, beforeAll } from 'vitest';
import type { ControlPlaneOptions } from '../../cluster/control-plane.js';
import { canRun, has } from '../../tools/guard.js';
import { Bed } from './bed.js';

/** Root is needed only to install etcd. */
export const hasApiServer = canRun("The operator's tests", 'go', has('etcd') ? 'etcd' : 'root');

/** One bed for the enclosing `describe`, which `ready` receives before its first test. */
export function useBed(ready: (bed: Bed) => unknown, options?: ControlPlaneOptions): void {
  let bed: Bed | undefined;
  beforeAll(async () => {
    bed = await Bed.start(options);
    await ready(bed);
  });
  afterAll(() => bed?.stop());
}
