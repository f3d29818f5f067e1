import { once } from 'node:events';
import http from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { masqueProxySpec } from '../../../crds/masque-proxy.js';
import { PodAdmin } from '../../../operator/fleet/pod-admin.js';
import { describeEndpoints } from '../../../operator/proxies/endpoints.js';

const pod = (podIP: string, adminPort = 9464): any => ({
  metadata: { name: podIP },
  spec: { containers: [{ name: 'proxy', ports: [{ name: 'admin', containerPort: adminPort }] }] },
  status: { podIP, conditions: [{ type: 'Ready', status: 'True' }] },
});

test.for([16, 17])('of %i ready pods, all are endpoints and 16 are authorities', (count) => {
  const pods = Array.from({ length: count }, (_, i) => pod(`192.0.2.${i + 1}`));
  const { endpoints, authorities } = describeEndpoints(
    masqueProxySpec.parse({}),
    pods,
    () => undefined,
    undefined,
  );
  expect([endpoints!.length, authorities!.length]).toEqual([count, 16]);
});

test('a pod may take 3 s over its answer, but not 7', async () => {
  const server = http.createServer((request, response) => {
    setTimeout(() => response.end('"answered"'), 1000 * Number(request.url!.slice(1))).unref();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const admin = new PodAdmin(undefined as any, () => {});
  onTestFinished(() => (admin.close(), void server.close()));
  const slow = pod('127.0.0.1', (server.address() as any).port);
  const ask = (seconds: number) =>
    admin.get(slow, { token: 't', certificate: '' }, `/${seconds}`, z.string()).catch(({ name }) => name);
  expect(await Promise.all([ask(3), ask(7)])).toEqual(['answered', 'AbortError']);
});
