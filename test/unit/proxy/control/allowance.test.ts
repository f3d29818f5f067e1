import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { masqueProxySpec } from '../../../../crds/masque-proxy.js';
import { cgroupCpus, memoryLimit, quantity, workerCount } from '../../../../dataplane/proxy/allowance.js';
import { testLab } from '../../../lab/vitest.js';

const spec = (fields = {}) => masqueProxySpec.parse(fields);

function cpusWith(files: Record<string, string>) {
  const root = testLab().directory();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), `${text}\n`);
  }
  return cgroupCpus(root);
}

it('reads the CPU limit of either version of cgroups', () => {
  expect(cpusWith({})).toBe(Infinity);
  expect(cpusWith({ 'proc/self/cgroup': '0::/', 'sys/fs/cgroup/cpu.max': 'max 100000' })).toBe(Infinity);
  expect(cpusWith({ 'proc/self/cgroup': '0::/', 'sys/fs/cgroup/cpu.max': '250000 100000' })).toBe(2.5);
  const v1 = (quota: string) => ({
    'sys/fs/cgroup/cpu/cpu.cfs_quota_us': quota,
    'sys/fs/cgroup/cpu/cpu.cfs_period_us': '100000',
  });
  expect([cpusWith(v1('50000')), cpusWith(v1('-1'))]).toEqual([0.5, Infinity]);
});

it('heeds the limit of a cgroup further up', () => {
  const files = {
    'proc/self/cgroup': '0::/pod/container',
    'sys/fs/cgroup/pod/cpu.max': '200000 100000',
    'sys/fs/cgroup/pod/container/cpu.max': 'max 100000',
  };
  expect(cpusWith(files)).toBe(2);
});

it('starts a worker for each CPU allowed, unless the manifest gives a number', () => {
  expect(workerCount(spec(), 0.5, 96)).toBe(1);
  expect(workerCount(spec(), 16, 96)).toBe(16);
  expect(workerCount(spec(), Infinity, 96)).toBe(8);
  expect(workerCount(spec(), Infinity, 2)).toBe(2);
  expect(workerCount(spec({ resources: { limits: { cpu: '2500m' } } }), Infinity, 96)).toBe(3);
  expect(workerCount(spec({ workers: 5 }), 1, 2)).toBe(5);
});

it('reads quantities', () => {
  const values = ['500m', 2, '1.5Gi', '1G', '1e3', 'lots', '1Xi', undefined].map(quantity);
  expect(values).toEqual([0.5, 2, 1.5 * 2 ** 30, 1e9, 1000, Infinity, Infinity, Infinity]);
  expect(memoryLimit(spec({ resources: { limits: { memory: '64Mi' } } }))).toBe(64 << 20);
});
