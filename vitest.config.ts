import { defineConfig } from 'vitest/config';

const suite = (name: string, timeout: number) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout: timeout, hookTimeout: 3 * timeout },
});

export default defineConfig({
  test: {
    projects: [
      suite('unit', 30_000), // no root, no peers
      suite('proxy', 90_000), // the built programs and real peers, on loopback and in namespaces
      suite('apiserver', 240_000), // the operator against etcd and kube-apiserver
      suite('package', 600_000), // the chart's templates, and installs from a tarball and from git
      // the chart on one two-node cluster, which the files use in turn
      {
        test: {
          ...suite('e2e', 400_000).test,
          globalSetup: 'test/e2e/start-cluster.ts',
          fileParallelism: false,
        },
      },
    ],
  },
});
