import { X509Certificate } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { MAX_ANSWER_BYTES } from '../../operator/fleet/pod-admin.js';
import * as kinds from '../../operator/kube/kinds.js';
import { createAuthority } from '../lab/certificates.js';
import { until, type Bed } from './bed/bed.js';
import type { OperatorProcess } from './bed/operator-process.js';
import { hasApiServer, useBed } from './bed/vitest.js';

describe.runIf(hasApiServer)('a MasqueProxy', () => {
  let bed: Bed;
  let operator: OperatorProcess;
  useBed((started) => (operator = (bed = started).startOperator(['--progress-deadline=20s'])));

  describe.concurrent('side by side', () => {
    test('becomes a DaemonSet with a generated CA, certificate and tokens, and lists its endpoints', async () => {
      const site = await bed.site('plain', 2);
      await site.serve({ port: 4443, templates: { udp: ['/masque?h={target_host}&p={target_port}'] } });
      const status = await site.status();
      const addresses = site.pods.map(({ address }) => address);
      expect(status).toMatchObject({ pods: 2, readyPods: 2, serverName: 'edge-masque.plain.svc' });
      expect(status.endpoints).toMatchObject(
        addresses.map((address) => ({ address, port: 4443, ready: true })),
      );
      expect(status.templates.udp.slice(0, 2)).toEqual([
        `https://${addresses[0]}:4443/.well-known/masque/udp/{target_host}/{target_port}/`,
        `https://${addresses[0]}:4443/masque?h={target_host}&p={target_port}`,
      ]);

      const { config } = site.pods[0]!;
      const certificate = new X509Certificate(config.tls!.cert);
      expect(certificate.verify(new X509Certificate(status.caCertificate).publicKey)).toBe(true);
      expect(addresses.map((address) => certificate.checkIP(address))).toEqual(addresses);
      expect(Object.fromEntries(config.tokens!)).toEqual(await site.secret(status.secrets.tokens));
      expect(config.adminToken).toBe((await site.secret(status.secrets.admin)).token);
      const authorityKey = (await site.secret('edge-masque-ca'))['tls.key']!;
      expect(config.tls!.key).not.toBe(authorityKey);
      // The Event follows the status.
      await until('the Event', async () =>
        (await site.list(kinds.EVENT)).some(({ reason }) => reason === 'Serving'),
      );
    });

    test('hands changed policy, tokens and certificates to the pods that it has', async () => {
      const site = await bed.site('change');
      const authority = await createAuthority();
      const [first, second] = [await authority.issue(), await authority.issue()];
      await site.setSecret('tls', { 'tls.crt': first.cert, 'tls.key': first.key });
      await site.setSecret('tokens', { ann: 'one', bob: 'two' });
      const spec = { tls: { secretName: 'tls' }, auth: { tokens: { secretName: 'tokens' } } };
      await site.serve(spec);
      const [pod] = site.pods;

      await site.setSecret('tokens', { bob: 'three' });
      await site.setSecret('tls', { 'tls.crt': second.cert, 'tls.key': second.key });
      await site.setSecret('edge-masque-admin', { token: 'rotated' });
      await site.serve({ ...spec, targets: [{ action: 'Deny' }] });
      expect([...pod!.config.tokens!]).toEqual([['bob', 'three']]);
      expect(pod!.config).toMatchObject({
        tls: second,
        adminToken: 'rotated',
        spec: { targets: [{ action: 'Deny' }] },
      });
      expect(site.pods).toEqual([pod]);
      expect((await site.get(kinds.DAEMON_SET)).metadata.generation).toBe(1);
    });

    test('starts no pod before its Secret exists, and keeps the last good one when it breaks', async () => {
      const site = await bed.site('broken');
      await site.setSecret('tokens', { ann: 'one', bob: 'two' });
      await site.proxy({ tls: { secretName: 'tls' }, auth: { tokens: { secretName: 'tokens' } } });
      expect((await site.reaches('Ready', 'SecretMissing')).message).toContain('spec.tls.secretName');
      expect(await site.get(kinds.DAEMON_SET)).toBeUndefined();

      const authority = await createAuthority();
      const good = await authority.issue();
      await site.setSecret('tls', { 'tls.crt': good.cert, 'tls.key': good.key });
      await site.reaches('Ready', 'Serving');
      await site.setSecret('tls', { 'tls.crt': good.cert, 'tls.key': (await authority.issue()).key });
      expect((await site.reaches('Configured', 'SecretInvalid')).message).toMatch(
        /does not belong.*last good/,
      );
      await site.setSecret('tokens', { bob: 'two' });
      await until(
        'the revocation, in spite of the certificate',
        () => !site.pods[0]!.config.tokens!.has('ann'),
      );
      await site.setSecret('tokens', { bob: '' });
      await until('both faults', async () =>
        JSON.stringify(await site.status()).includes('the token is empty'),
      );
      expect(site.pods[0]!.config).toMatchObject({ tls: good, tokens: new Map([['bob', 'two']]) });
      expect(await site.list(kinds.EVENT)).toContainEqual(
        expect.objectContaining({ type: 'Warning', reason: 'SecretInvalid' }),
      );

      const expired = await authority.issue({ days: -1 });
      await site.setSecret('tokens', { bob: 'two' });
      await site.setSecret('tls', { 'tls.crt': expired.cert, 'tls.key': expired.key });
      await site.reaches('Ready', 'CertificateExpired');
      await site.setSecret('tls', { 'tls.crt': good.cert, 'tls.key': good.key });
      await site.reaches('Ready', 'Serving');
    });

    test('keeps the last good spec under an invalid one, and still revokes tokens', async () => {
      const site = await bed.site('invalid');
      await site.serve();
      await site.proxy({ targets: [{ action: 'Allow', ports: ['000053'] }] });
      expect((await site.reaches('Ready', 'InvalidSpec')).message).toContain('spec.targets[0].ports[0]');
      await site.setSecret('edge-masque-tokens', { default: 'replaced' });
      await until('the new token', () => site.pods[0]!.config.tokens!.get('default') === 'replaced');
      expect(site.pods[0]!.config.spec.targets).toEqual([]);
    });

    test('reports what its pods say, and clears each condition when it is mended', async () => {
      const site = await bed.site('reports');
      await site.serve({ admin: { tls: true } });
      const pod = site.pods[0]!;
      pod.problems = [{ reason: 'ForwardingDisabled', message: 'Run sysctl.', fatal: false }];
      expect((await site.reaches('NodesCapable', 'NodeProblem')).message).toBe(
        'On reports-1: ForwardingDisabled: Run sysctl.',
      );
      await site.reaches('Ready', 'Serving');
      pod.problems = [{ reason: 'TunUnavailable', message: 'Load tun.', fatal: true }];
      await site.reaches('Ready', 'NodeProblem');
      pod.problems = [];
      pod.refusal = 'no such template';
      await site.proxy({ admin: { tls: true }, accessLog: 'None' });
      expect((await site.reaches('Ready', 'ConfigRejected')).message).toContain('no such template');
      pod.refusal = undefined;
      await site.serve({ admin: { tls: true }, accessLog: 'Private' });
    });

    test('reads an answer just below the limit, and no larger one', async () => {
      const site = await bed.site('answers');
      await site.serve();
      const pod = site.pods[0]!;
      const problems = [{ reason: 'Padded', message: '', fatal: false }];
      const state = { version: '', ready: true, draining: false, configRevision: '', assignmentRevision: 0 };
      const answer = JSON.stringify({ ...state, blocks: [], problems, connections: 0, tunnels: 0 });
      pod.answer = answer.padEnd(MAX_ANSWER_BYTES);
      await site.reaches('NodesCapable', 'NodeProblem');
      pod.answer += ' ';
      expect((await site.reaches('Ready', 'PodUnreachable')).message).toContain(
        `over ${MAX_ANSWER_BYTES} bytes`,
      );
      expect(await operator.metric('limit_exceeded_total', /pod_answer_bytes/)).toBeGreaterThan(0);
      pod.answer = undefined;
      await site.reaches('Ready', 'Serving');
    });

    test('leaves a port to the proxy that has it, whichever is older', async () => {
      const site = await bed.site('clash');
      await site.serve({ port: 4443 });
      await site.proxy({ port: 5443 }, 'second');
      expect((await site.reaches('Ready', 'PortClash', 'second')).message).toMatch(
        /spec.admin.port: .*clash\/edge has port 9464/,
      );
      expect(await site.get(kinds.DAEMON_SET, 'second-masque')).toBeUndefined();
      await site.proxy({ port: 5443, admin: { port: 9470 } }, 'second');
      await site.reaches('Ready', 'Serving', 'second');

      await site.proxy({ port: 5443 });
      await site.reaches('Ready', 'PortClash');
      await site.reaches('Ready', 'Serving', 'second');
      expect((await site.status()).endpoints[0].port).toBe(4443);
    });

    test('says why a rollout is stuck', async () => {
      const site = await bed.site('stuck');
      await site.serve();
      bed.nodes.paused.add('stuck');
      const show = (container: object) => {
        const lastTransitionTime = '2020-01-01T00:00:00Z';
        const containerStatuses = [
          { name: 'proxy', image: '', imageID: '', ready: false, restartCount: 0, ...container },
        ];
        const status = {
          conditions: [{ type: 'Ready', status: 'False', lastTransitionTime }],
          containerStatuses,
        };
        return bed.client.merge(kinds.POD, site.pods[0]!, { status }, 'status');
      };
      await show({ state: { waiting: { reason: 'ImagePullBackOff', message: 'no such image' } } });
      expect((await site.reaches('Ready', 'RolloutStuck')).message).toContain('no such image');
      await show({
        lastState: { terminated: { exitCode: 1, message: 'starting\nport 443/UDP is already in use\n' } },
      });
      expect((await site.reaches('Ready', 'PortClash')).message).toMatch(
        /stuck-1 cannot start: port 443\/UDP/,
      );
      await show({ state: { running: {} } });
      expect((await site.reaches('Ready', 'RolloutStuck')).message).toContain('has not been ready for 20 s');
    });

    test('says when no node is selected', async () => {
      const site = await bed.site('nowhere', 0);
      await site.proxy();
      await site.reaches('Ready', 'NoNodes');
      await bed.addNode('nowhere-1', 'nowhere');
      await site.reaches('Ready', 'Serving');
      expect(new X509Certificate(site.pods[0]!.config.tls!.cert).checkIP(site.pods[0]!.address)).toBeTruthy();
    });

    test('gets a Service on request, whose address clients then dial', async () => {
      const site = await bed.site('service');
      const loadBalancerSourceRanges = ['203.0.113.0/24', '192.0.2.7'];
      await site.proxy({
        service: { annotations: { 'example.com/scheme': 'public' }, loadBalancerSourceRanges },
      });
      await site.reaches('Ready', 'LoadBalancerPending');
      const service = await site.get(kinds.SERVICE);
      expect(service.metadata.annotations['example.com/scheme']).toBe('public');
      expect(service.spec.loadBalancerSourceRanges).toEqual(['203.0.113.0/24', '192.0.2.7/32']);
      expect(service.spec.ports).toMatchObject([
        { protocol: 'UDP', port: 443 },
        { protocol: 'TCP', port: 443 },
      ]);
      const status = { loadBalancer: { ingress: [{ hostname: 'balancer.example.com' }] } };
      await bed.client.merge(kinds.SERVICE, service.metadata, { status }, 'status');
      await until(
        'the address',
        async () => (await site.status()).authorities[0] === 'balancer.example.com:443',
      );
      await until('its name', () =>
        new X509Certificate(site.pods[0]!.config.tls!.cert).checkHost('balancer.example.com'),
      );

      await site.proxy({ service: { annotations: { 'not a key': '' } } });
      expect((await site.reaches('Ready', 'WriteRefused')).message).toContain('not a key');
      await site.serve();
      expect(await site.get(kinds.SERVICE)).toBeUndefined();
    });

    test('undoes changes to its DaemonSet, but not `kubectl rollout restart`', async () => {
      const site = await bed.site('drift');
      await site.serve({ tolerations: [{ key: 'edge', operator: 'Exists' }] });
      await bed.plane.kubectl.run('-n', 'drift', 'rollout', 'restart', 'daemonset/edge-masque');
      await bed.plane.kubectl.run('-n', 'drift', 'set', 'image', 'daemonset/edge-masque', 'proxy=other');
      await until(
        'the image',
        async () => (await site.get(kinds.DAEMON_SET)).spec.template.spec.containers[0].image !== 'other',
      );
      await site.serve();
      const { template } = (await site.get(kinds.DAEMON_SET)).spec;
      expect(template.spec.tolerations).toBeUndefined();
      expect(template.metadata.annotations).toHaveProperty(['kubectl.kubernetes.io/restartedAt']);
    });
  });
});
