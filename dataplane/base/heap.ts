/** V8's heap counts toward a pod's memory limit, garbage included. */
import v8 from 'node:v8';

/** Call it before the libraries load. All that they make survives, which would grow the nursery to 32 MiB. */
export function holdNursery(): void {
  v8.setFlagsFromString('--semi-space-growth-factor=1');
}

export function releaseNursery(): void {
  v8.setFlagsFromString('--semi-space-growth-factor=2');
}

/** By default garbage may grow to three times the live heap. */
export function limitGarbage(): void {
  v8.setFlagsFromString('--heap-growing-percent=20');
}
