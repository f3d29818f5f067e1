import { X509Certificate } from 'node:crypto';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { masqueProxySpec } from '../../../crds/masque-proxy.js';
import { currentAuthority, currentCertificate } from '../../../operator/proxies/certificate.js';
import { firstReleaseTemplate } from '../../../operator/proxies/pod-template.js';
import { renderDaemonSet } from '../../../operator/proxies/workloads.js';
import {
  certificateNames,
  MAX_CERTIFICATE_ADDRESSES,
  sharedServerIds,
} from '../../../operator/proxies/endpoints.js';

const DAY_MS = 86_400_000;
const metadata = { namespace: 'masque', name: 'edge', uid: 'u', resourceVersion: '1', creationTimestamp: '' };
const proxy = { metadata, spec: {} };

function render(spec: object, tunAccess = 'HostPath'): any {
  return renderDaemonSet(proxy, masqueProxySpec.parse(spec), { image: 'image', pullSecrets: [], tunAccess })
    .spec;
}

describe('the DaemonSet', () => {
  test.for<[object, number, string[]]>([
    [{ port: 4443 }, 65532, []],
    [{ port: 443 }, 0, ['NET_BIND_SERVICE']],
    [{ port: 4443, admin: { port: 900 } }, 0, ['NET_BIND_SERVICE']],
    [{ port: 4443, addressPools: ['clients'] }, 0, ['NET_ADMIN']],
  ])('for %j runs as user %i with only %j', ([spec, runAsUser, add]) => {
    const { containers, volumes } = render(spec).template.spec;
    expect(containers[0].securityContext).toMatchObject({ runAsUser, capabilities: { drop: ['ALL'], add } });
    expect(volumes.some(({ hostPath }: any) => hostPath)).toBe(add.includes('NET_ADMIN'));
  });

  test('reaches the TUN device in the way that the operator was told to, and only with a pool', () => {
    const plugin = render({ addressPools: ['clients'] }, 'example.com/tun').template.spec;
    expect(plugin.containers[0].resources.limits).toEqual({ 'example.com/tun': '1' });
    expect(plugin.volumes.some(({ hostPath }: any) => hostPath)).toBe(false);
    expect(
      render({ addressPools: ['clients'] }, 'Privileged').template.spec.containers[0].securityContext
        .privileged,
    ).toBe(true);
    expect(render({}, 'Privileged')).toEqual(render({}));
  });

  test('rolls one node at a time, with time to drain', () => {
    const { updateStrategy, template } = render({ drainTimeout: '2m' });
    expect(updateStrategy.rollingUpdate).toEqual({ maxSurge: 0, maxUnavailable: 1 });
    expect(template.spec).toMatchObject({
      terminationGracePeriodSeconds: 130,
      dnsPolicy: 'ClusterFirstWithHostNet',
    });
  });

  test.for<[object, number, number]>([
    [{}, 40, 0],
    [{ service: {} }, 55, 15],
    [{ service: {}, rollout: { shutdownDelay: '0s' } }, 40, 15],
    [{ rollout: { shutdownDelay: '1m', minReady: '1500ms' } }, 100, 2],
  ])('for %j has %i s to stop, and waits %i s for a new pod', ([spec, grace, minReady]) => {
    const { minReadySeconds, template } = render(spec);
    expect([template.spec.terminationGracePeriodSeconds, minReadySeconds]).toEqual([grace, minReady]);
  });

  test.for<[object, object]>([
    [{}, { cpu: '100m', memory: '128Mi' }],
    [{ requests: { cpu: 2 } }, { cpu: '2', memory: '128Mi' }],
    [{ limits: { memory: '100Mi' } }, { cpu: '100m' }],
  ])('for the resources %j requests %j', ([resources, requests]) => {
    expect(render({ resources }).template.spec.containers[0].resources.requests).toEqual(requests);
  });

  test('keeps a template of the first release until something else changes it', () => {
    const spec = masqueProxySpec.parse({ service: {} });
    const settings = { image: 'old', pullSecrets: [], tunAccess: 'HostPath', defaultPriorityClass: 'high' };
    const template: any = firstReleaseTemplate(proxy, spec, settings);
    const next = (image: string) =>
      (renderDaemonSet(proxy, spec, { ...settings, image }, { metadata, spec: { template } }).spec as any)
        .template;
    expect(next('old')).toEqual(template);
    expect(template.spec).toMatchObject({ priorityClassName: undefined, terminationGracePeriodSeconds: 40 });
    expect(next('new').spec).toMatchObject({ priorityClassName: 'high', terminationGracePeriodSeconds: 55 });
  });

  test("gives the pod its node's address for a server ID, or asks AWS for one", () => {
    const template = (quicLB: object) => render({ loadBalancer: { quicLB } }).template;
    expect(template({}).spec.containers[0].env[0].valueFrom.fieldRef.fieldPath).toBe('status.hostIP');
    expect(template({ configId: 1 })).not.toEqual(template({}));
    expect(template({ serverIdFrom: 'AWS' }).metadata.annotations).toMatchObject({
      'service.beta.kubernetes.io/aws-load-balancer-quic-enabled-containers': 'proxy',
    });
  });

  test('holds nothing that a running pod can change', () => {
    const changed = {
      addressPools: ['b', 'c'],
      hostnames: ['h'],
      tls: { secretName: 't' },
      targets: [{ action: 'Deny' }],
      limits: { tunnels: 5 },
    };
    expect(render(changed)).toEqual(render({ addressPools: ['a'] }));
  });
});

test('two nodes with one server ID are a warning', () => {
  const pods = ['10.0.1.7', '10.0.2.7'].map((podIP, i) => ({
    metadata,
    spec: { nodeName: `node-${i}`, containers: [] },
    status: { podIP },
  }));
  const warnings = (serverIdLength: number) =>
    sharedServerIds(masqueProxySpec.parse({ loadBalancer: { quicLB: { serverIdLength } } }), pods);
  expect(warnings(1)).toEqual([expect.stringContaining('node-0 and node-1 both have the server ID 07')]);
  expect(warnings(2)).toEqual([]);
});

describe('the generated certificate', () => {
  afterEach(() => void vi.useRealTimers());

  test('is replaced for a new name or in the last third of its life, and not otherwise', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const authority = await currentAuthority({}, 'CA');
    const names = ['*.example.com', 'fd00::1', '192.0.2.1'];
    const first = await currentCertificate({}, authority, names, 90 * DAY_MS);
    const next = (wanted: string[]) => currentCertificate(first, authority, wanted, 90 * DAY_MS);
    expect(await next(['FD00:0::1', '*.example.com'])).toBe(first);
    expect(await next([...names, 'other.example.org'])).not.toBe(first);
    vi.setSystemTime(Date.now() + 59 * DAY_MS);
    expect(await next(names)).toBe(first);
    vi.setSystemTime(Date.now() + 2 * DAY_MS);
    expect(await next(names)).not.toBe(first);
  });

  test('is still trusted by clients of the old CA once that is renewed', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const old = await currentAuthority({}, 'CA');
    vi.setSystemTime(Date.now() + 7 * 365 * DAY_MS);
    const renewed = await currentAuthority(old, 'CA');
    const leaf = new X509Certificate((await currentCertificate({}, renewed, ['name'], DAY_MS))['tls.crt']!);
    const anchor = new X509Certificate(old['tls.crt']!);
    expect(renewed['tls.crt']).not.toBe(old['tls.crt']);
    expect([leaf.checkIssued(anchor), leaf.verify(anchor.publicKey)]).toEqual([true, true]);
  });

  test.for([MAX_CERTIFICATE_ADDRESSES, MAX_CERTIFICATE_ADDRESSES + 1])(
    'names the oldest of %i nodes',
    (count) => {
      const nodes = Array.from({ length: count }, (_, i) => ({
        metadata: { ...metadata, creationTimestamp: String(1000 + i) },
        spec: { taints: [] },
        status: { addresses: [{ type: 'InternalIP', address: `192.0.2.${i + 1}` }] },
      }));
      const names = certificateNames(proxy, masqueProxySpec.parse({}), nodes.reverse());
      expect([names[0], names.at(-1)]).toEqual([
        'edge-masque.masque.svc',
        `192.0.2.${MAX_CERTIFICATE_ADDRESSES}`,
      ]);
    },
  );
});
