/** What the kernel says of a process, and where to pin one. */
import { readdirSync, readFileSync } from 'node:fs';

function statusField(pid: number | 'self', name: string): string {
  return new RegExp(`^${name}:\\s*(\\S+)`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'latin1'))![1]!;
}

const allowed = statusField('self', 'Cpus_allowed_list')
  .split(',')
  .flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number) as [number, number?];
    return Array.from({ length: last - first + 1 }, (_, i) => first + i);
  });

export const cores = {
  proxy: allowed[0]!,
  generator: allowed.at(-1)!,
  /** For two workers. On a machine of two cores they have to share one. */
  twoWorkers: allowed.slice(0, allowed.length > 2 ? 2 : 1),
};

export const onCores = (list: number[]) => ['taskset', '-c', list.join(',')];

/** User and system time of all threads, from the scheduler's nanosecond count rather than clock ticks. */
export function cpuSeconds(pid: number): number {
  let nanoseconds = 0;
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    nanoseconds += parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'latin1'));
  }
  return nanoseconds / 1e9;
}

/** The CPU time that a process takes while `action` runs. */
export async function cpuDuring<T>(
  pid: number,
  action: () => Promise<T>,
): Promise<[seconds: number, result: T]> {
  const before = cpuSeconds(pid);
  const result = await action();
  return [cpuSeconds(pid) - before, result];
}

export const residentBytes = (pid: number) => 1024 * Number(statusField(pid, 'VmRSS'));

export const openDescriptors = (pid: number) => readdirSync(`/proc/${pid}/fd`).length;

/** How long this virtual machine's cores have waited for real ones. Much of it spoils a run. */
export function stolenSeconds(): number {
  return Number(readFileSync('/proc/stat', 'latin1').split(/\s+/)[8]) / 100;
}
