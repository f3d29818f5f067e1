/** V8's heap counts toward a pod's memory limit, garbage included. */
import v8 from 'node:v8';

/**
 * Stops V8's young generation (the nursery) from growing. Call it before the libraries load: their objects
 * all survive, which would grow it to 32 MiB.
 */
export function holdNursery(): void {
  v8.setFlagsFromString('--semi-space-growth-factor=1');
}

/** Lets the young generation grow again, once the libraries have loaded. */
export function releaseNursery(): void {
  v8.setFlagsFromString('--semi-space-growth-factor=2');
}

/** Collects when the heap has grown by a fifth. By default garbage may reach three times the live heap. */
export function limitGarbage(): void {
  v8.setFlagsFromString('--heap-growing-percent=20');
}
