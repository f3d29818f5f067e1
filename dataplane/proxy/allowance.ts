/** How much CPU and memory the proxy may use: the least of what its cgroup and its manifest allow. */
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';

const MAX_WORKERS = 64;
/** Each worker costs memory, so a large node's cores are not all taken unless a limit says so. */
export const MAX_WORKERS_WITHOUT_LIMIT = 8;

const DECIMAL_UNITS = ['m', '', 'k', 'M', 'G', 'T'];
const BINARY_UNITS = ['Ki', 'Mi', 'Gi', 'Ti'];

/** A Kubernetes quantity such as 500m or 256Mi. What is absent or unreadable limits nothing. */
export function quantity(value: string | number | undefined): number {
  const [, digits, unit = ''] = /^([\d.]+(?:e\d+)?)([a-zA-Z]*)$/.exec(String(value)) ?? [];
  const scale = DECIMAL_UNITS.includes(unit)
    ? 1000 ** (DECIMAL_UNITS.indexOf(unit) - 1)
    : 1024 ** (BINARY_UNITS.indexOf(unit) + 1 || NaN);
  return Number(digits) * scale || Infinity;
}

function textOf(...file: string[]): string {
  try {
    return fs.readFileSync(path.join(...file), 'utf8');
  } catch {
    return '';
  }
}

/** The CPU limit of this process's cgroup and of those above it, in version 2 or 1. */
export function cgroupCpus(root = '/'): number {
  const mount = path.join(root, 'sys/fs/cgroup');
  const limits = [[textOf(mount, 'cpu/cpu.cfs_quota_us'), textOf(mount, 'cpu/cpu.cfs_period_us')]];
  const steps = (/^0::(.*)$/m.exec(textOf(root, 'proc/self/cgroup'))?.[1] ?? '').split('/');
  for (let depth = 1; depth <= steps.length; depth++) {
    limits.push(textOf(mount, ...steps.slice(0, depth), 'cpu.max').split(' '));
  }
  return Math.min(...limits.map(([quota, period]) => Number(quota) / Number(period)).filter((n) => n > 0));
}

export function workerCount(
  spec: MasqueProxySpec,
  cgroupLimit = cgroupCpus(),
  cores = os.availableParallelism(),
): number {
  const limit = Math.min(cgroupLimit, quantity(spec.resources?.limits?.cpu));
  const wanted = limit === Infinity ? MAX_WORKERS_WITHOUT_LIMIT : Math.ceil(limit);
  return spec.workers ?? Math.min(wanted, cores, MAX_WORKERS);
}

/** Node opens a file to learn each of these. While no descriptor is free, the last reading stands. */
const lastRead = { memoryLimit: Infinity, residentBytes: 0 };

export function memoryLimit(spec: MasqueProxySpec): number {
  lastRead.memoryLimit = process.constrainedMemory() || lastRead.memoryLimit;
  return Math.min(lastRead.memoryLimit, os.totalmem(), quantity(spec.resources?.limits?.memory));
}

/** Of the whole process. Never throws. */
export function residentBytes(): number {
  try {
    return (lastRead.residentBytes = process.memoryUsage.rss());
  } catch {
    return lastRead.residentBytes;
  }
}
