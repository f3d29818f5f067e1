import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { masqueProxySpec } from '../../../crds/masque-proxy.js';
import { readDelivered, readReportedRevision } from '../../../dataplane/contract/delivered-config.js';
import { readTokens } from '../../../dataplane/contract/keys/key-material.js';
import { BUFFERS_CAPPED } from '../../../dataplane/proxy/control/network/capped-buffers.js';
import {
  MAX_SECRET_BYTES,
  readConfiguration,
  sizeOf,
  type Materials,
} from '../../../operator/fleet/stored-configuration.js';
import { encode } from '../../../operator/kube/secret-store.js';
import { renderToFit } from '../../../operator/proxies/config-size.js';
import {
  additionalRole,
  readerOf,
  renderConfiguration,
  type Rendered,
} from '../../../operator/proxies/configuration.js';
import { specForms } from '../../../operator/proxies/first-release-spec.js';
import { judgeNodes, judgeUnderstanding } from '../../../operator/proxies/proxy-conditions.js';
import { cidrsToClose, clusterRanges } from '../../../operator/world/cluster-ranges.js';

const metadata = { namespace: 'masque', name: 'edge', uid: 'u', resourceVersion: '1', creationTimestamp: '' };
const base = masqueProxySpec.parse({});
const { boundUDP, pvd, additionalCertificates, egress, loadBalancer, ...released } = base;
const render = (spec: any, materials: Materials, cluster = { cidrs: ['192.0.2.1/32'], urgent: true }) =>
  renderConfiguration({ metadata, spec: {} }, spec, materials, cluster);
const manifests = ({ data }: { data: Record<string, string> }) => JSON.parse(data['manifests.yaml']!).items;

describe('the spec for pods of the first release', () => {
  const withNewer = (more: object) => specForms({ ...released, ...more }, z.any());

  test('is the whole spec where nothing is newer', () => {
    const spec = masqueProxySpec.parse({
      targets: [{ action: 'Allow', hosts: ['*.example.test'], ports: [53] }],
    });
    expect(specForms(spec)).toMatchObject({ cutDown: { targets: spec.targets }, full: undefined, lost: [] });
  });

  test('loses an Allow with a newer selector, and widens such a Deny', () => {
    const targets = [
      { action: 'Allow', later: ['staff'], cidrs: ['10.0.0.0/8'] },
      { action: 'Deny', later: ['guests'], ports: [25] },
      { action: 'Allow', protocols: ['GRE'] },
      { action: 'Allow', ports: [443] },
    ];
    const { cutDown, full, lost } = withNewer({ targets });
    expect(cutDown.targets).toEqual([{ action: 'Deny', ports: [25] }, targets[3]]);
    expect(full?.targets).toEqual(targets);
    expect(lost).toEqual(['spec.targets[0].later', 'spec.targets[1].later', 'spec.targets[2].protocols[0]']);
  });

  test('loses newer fields and values anywhere, and is silent about one that has its default', () => {
    const { cutDown, lost } = withNewer({
      later: 1,
      accessLog: 'Later',
      limits: { ...base.limits, later: 2 },
    });
    expect(cutDown).toEqual({ ...released, accessLog: undefined });
    expect(lost.sort()).toEqual(['spec.accessLog', 'spec.later', 'spec.limits.later']);
    const schema = masqueProxySpec.extend({ later: z.int().default(1) });
    expect(specForms(schema.parse({}), schema)).toMatchObject({ full: undefined, lost: [] });
  });

  test('has no bound UDP, no PvD and one certificate, and the status says so', () => {
    const spec = masqueProxySpec.parse({
      boundUDP: { enabled: true },
      pvd: { enabled: true },
      additionalCertificates: [{ secretName: 'issued' }, { secretName: 'not-yet' }],
    });
    const role = additionalRole('issued');
    const rendered = render(spec, { tokens: {}, [role]: { 'tls.crt': 'c', 'tls.key': 'k' } });
    const [proxy] = manifests(rendered);
    expect(Object.keys(proxy.spec).filter((field) => !(field in released))).toEqual([]);
    expect(rendered.lost.sort()).toEqual(['spec.additionalCertificates', 'spec.boundUDP', 'spec.pvd']);
    expect(readDelivered(proxy.metadata.annotations, proxy.spec).spec).toMatchObject({
      boundUDP: { ...boundUDP, enabled: true },
      pvd: { ...pvd, enabled: true },
      additionalCertificates: [...additionalCertificates, { secretName: role }],
    });
  });

  test('has nothing for a balancer and no source addresses, and the status says so', () => {
    const spec = masqueProxySpec.parse({
      egress: { sourceAddresses: ['198.51.100.0/28'] },
      loadBalancer: { proxyProtocolFrom: ['10.0.0.0/24'], quicLB: { keySecretName: 'lb-key' } },
    });
    const key = readerOf('quic-lb')({ key: `${'AB'.repeat(16)}\n` }, () => {}, {});
    const rendered = render(spec, { tokens: {}, 'quic-lb': key });
    const [proxy, ...secrets] = manifests(rendered);
    expect(rendered.lost.sort()).toEqual(['spec.egress', 'spec.loadBalancer']);
    expect(readDelivered(proxy.metadata.annotations, proxy.spec).spec).toMatchObject({
      egress: { ...egress, ...spec.egress },
      loadBalancer: { ...loadBalancer, ...spec.loadBalancer, quicLB: { keySecretName: 'quic-lb' } },
    });
    expect(secrets.at(-1)).toMatchObject({
      metadata: { name: 'quic-lb' },
      data: { key: btoa('ab'.repeat(16)) },
    });
    expect(() => readerOf('quic-lb')({ key: 'ab' }, () => {}, {})).toThrow('32 hex digits');
  });

  test('is outdated by a shutdownDelay that is given, and not by the default of a Service', () => {
    const delivered = (spec: object) => {
      const rendered = render(masqueProxySpec.parse(spec), { tokens: {} });
      const [proxy] = manifests(rendered);
      return [
        readDelivered(proxy.metadata.annotations, proxy.spec).spec.rollout?.shutdownDelay,
        rendered.lost,
      ];
    };
    expect(delivered({ replicas: 2, rollout: { minReady: '1s' } })).toEqual([undefined, []]);
    expect(delivered({ service: {} })).toEqual(['15s', []]);
    expect(delivered({ service: {}, rollout: { shutdownDelay: '3s' } })).toEqual(['3s', ['spec.rollout']]);
  });

  test('admits nobody where the only kind of credential is newer', () => {
    const auth = { ...base.auth, jwt: { issuer: 'https://id.example.test', audience: 'a' } };
    const [proxy, secret] = manifests(render({ ...base, auth }, {}));
    expect(proxy.spec.auth).toEqual({ anonymous: false, tokens: { secretName: 'tokens' } });
    expect(secret.stringData).toEqual({});
  });

  test('is passed over by a pod that understands the full spec, and by no other', () => {
    const delivered = (spec: object) => {
      const [proxy] = manifests(render(spec, { tokens: {} }));
      return readDelivered(proxy.metadata.annotations, proxy.spec);
    };
    const targets = [{ action: 'Deny', hosts: ['.example.test'] }];
    expect(delivered({ ...base, targets }).spec.targets).toEqual(targets);
    const { spec } = delivered({ ...base, targets, later: 1 });
    expect(spec).not.toHaveProperty('later');
    expect(spec.targets[0]?.hosts).toContain('*.example.test');
  });

  const hash = '{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=';
  /** The Secret that the cut-down spec names, and the one that a current pod reads. */
  const tokensGiven = (rendered: Rendered) => {
    const [proxy, ...secrets] = manifests(rendered);
    const { spec, revision } = readDelivered(proxy.metadata.annotations, proxy.spec);
    const named = ({ auth }: any) =>
      secrets.find((each: any) => each.metadata.name === auth.tokens.secretName).stringData;
    return { old: named(proxy.spec), current: named(spec), ...readReportedRevision(revision) };
  };

  test('names no password hash, which such a pod would take for the password', () => {
    const tokens = readerOf('tokens')({ auth: `ann:${hash}\nbob:${hash}\n`, cy: 'plain' }, () => {}, {});
    const rendered = render(base, { tokens });
    const { old, current, full } = tokensGiven(rendered);
    expect(old).toEqual({ cy: 'plain' });
    expect(Object.fromEntries(readTokens(current))).toEqual({ ann: hash, bob: hash, cy: 'plain' });
    expect([rendered.lost, full]).toEqual([['the password hashes of spec.auth.tokens'], true]);
    expect(readConfiguration({ metadata, data: encode(rendered.data) }).materials).toEqual({ tokens });
  });

  test('names no token at all where a copy without the hashes would not fit', () => {
    const many = Array.from({ length: 700 }, (_, i) => [`user-${i}`, `${i}`.padStart(1000, 'f')]);
    const tokens = { ...Object.fromEntries(many), ann: hash };
    const fitted = renderToFit(render, base, { tokens }, undefined);
    expect(fitted.fault).toBeUndefined();
    const { old, current } = tokensGiven(fitted);
    expect([old, current]).toEqual([{}, tokens]);
    expect(fitted.lost).toEqual(['spec.auth.tokens']);
  });

  test('is reported as outdated beside a CRL, only for a pod that does not run the full spec', () => {
    const crl = '-----BEGIN X509 CRL-----\n-----END X509 CRL-----\n';
    const rendered = render(base, { tokens: {}, 'client-ca': { 'ca.crt': crl } });
    const [proxy] = manifests(rendered);
    const verdictFor = (configRevision: string) => {
      const pod: any = { pod: { spec: { nodeName: 'a' } }, status: { configRevision } };
      return judgeUnderstanding([pod], { ...rendered, warnings: [] });
    };
    expect(verdictFor(rendered.revision)).toMatchObject({
      reason: 'PodsOutdated',
      message: expect.stringContaining('the CRLs of spec.auth.clientCertificates'),
    });
    expect(verdictFor(readDelivered(proxy.metadata.annotations, proxy.spec).revision).ok).toBe(true);
  });
});

test("capped socket buffers show in NodesCapable's message, and make no condition false", () => {
  const warnings = [{ reason: BUFFERS_CAPPED, message: 'Buffers are capped.' }];
  const pod: any = {
    pod: { spec: { nodeName: 'a' } },
    status: { configRevision: '', problems: [], warnings },
  };
  expect(judgeUnderstanding([pod], { warnings: [], lost: [] }).ok).toBe(true);
  expect(judgeNodes([pod])).toMatchObject({
    ok: true,
    message: expect.stringContaining('On a: Buffers are capped.'),
  });
});

describe('a configuration that is too large', () => {
  const stored = ({ data }: { data: Record<string, string> }) =>
    readConfiguration({ metadata, data: encode(data) });

  test('for its tokens is the same on every later pass', () => {
    const tokens = Object.fromEntries(
      Array.from({ length: 1000 }, (_, i) => [`user-${i}`, `${i}`.padStart(1040, '"')]),
    );
    const first = renderToFit(render, base, { tokens }, undefined);
    expect(sizeOf(first.data)).toBeLessThanOrEqual(MAX_SECRET_BYTES);
    expect(renderToFit(render, base, { tokens }, stored(first))).toEqual(first);
  });

  test('for another Secret stays as it was, less the revoked tokens', () => {
    const before = stored(
      render(base, { tokens: { ann: 'one', bob: 'two' }, 'client-ca': { 'ca.crt': 'small' } }),
    );
    const next = { tokens: { bob: 'two' }, 'client-ca': { 'ca.crt': 'x'.repeat(900_000) } };
    const fitted = renderToFit(render, base, next, before);
    expect(fitted.fault?.reason).toBe('ConfigTooLarge');
    expect(stored(fitted).materials).toEqual({ tokens: { bob: 'two' }, 'client-ca': { 'ca.crt': 'small' } });
  });
});

describe("the cluster's ranges", () => {
  const node = (address: string, podCidr: string) => ({
    metadata,
    spec: { taints: [], podCIDRs: [podCidr] },
    status: { addresses: [{ type: 'InternalIP', address }] },
  });

  test('are merged, and leave out private nodes and pods', () => {
    const nodes = [
      node('10.0.0.1', '10.244.0.0/24'),
      ...Array.from({ length: 256 }, (_, i) => node(`192.0.2.${i}`, `2001:db8:0:${i.toString(16)}::1/64`)),
    ];
    expect(cidrsToClose(nodes, clusterRanges(nodes, ['10.96.0.0/12'], ['198.51.100.7']))).toEqual([
      '10.96.0.0/12',
      '192.0.2.0/24',
      '198.51.100.7/32',
      '2001:db8::/56',
    ]);
  });

  test('make no new revision in a large cluster, so no pod is written to', () => {
    const [before, after] = [[], ['192.0.2.1/32']].map((cidrs) =>
      render(base, { tokens: {} }, { cidrs, urgent: false }),
    );
    expect(after!.revision).toBe(before!.revision);
    expect(after!.data).not.toEqual(before!.data);
  });
});
