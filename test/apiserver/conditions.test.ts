import { describe, expect, test } from 'vitest';
import { readRevocationLists } from '../../dataplane/contract/keys/client-trust.js';
import { JWKS_UNREACHABLE } from '../../dataplane/contract/pod-contract.js';
import { readConfiguration } from '../../operator/fleet/stored-configuration.js';
import * as kinds from '../../operator/kube/kinds.js';
import { createAuthority } from '../lab/certificates.js';
import { run } from '../tools/command.js';
import { until, type Bed } from './bed/bed.js';
import { POD_MONITOR_CRD } from './bed/pod-monitor-crd.js';
import { hasApiServer, useBed } from './bed/vitest.js';

describe.runIf(hasApiServer)('what is accepted but cannot work', () => {
  let bed: Bed;
  useBed(async (started) => {
    bed = started;
    await bed.plane.kubectl.apply(POD_MONITOR_CRD);
    bed.startOperator();
  });

  describe.concurrent('side by side', () => {
    test('a JWKS URL that a pod cannot reach makes the proxy not ready', async () => {
      const site = await bed.site('jwks');
      await site.serve();
      const pod = site.pods[0]!;
      pod.warnings = [{ reason: JWKS_UNREACHABLE, message: 'no answer' }];
      expect((await site.reaches('Ready', 'JwksUnreachable')).message).toBe('On jwks-1: no answer.');
      pod.warnings = [{ reason: 'Other', message: 'Buffers are small.' }];
      expect((await site.reaches('Understood', 'Warnings')).message).toBe('On jwks-1: Buffers are small.');
      await site.reaches('Ready', 'Serving');
    });

    test('the warnings of the spec and of its Secrets show, and leave it ready', async () => {
      const site = await bed.site('odd');
      await site.setSecret('tokens', { ann: 'one', bob: '$argon2id$v=19$m=65536,t=3,p=4$c2FsdA$aGFzaA' });
      const auth = { tokens: { secretName: 'tokens' } };
      await site.serve({ auth, targets: [{ action: 'Deny', identities: [] }] });
      const { message } = await site.reaches('Understood', 'Warnings');
      expect(message).toMatch(/spec.targets\[0\].identities.*The Secret tokens: key "bob"/);
      await site.setSecret('tokens', { ann: 'one' });
      await site.serve({ auth, targets: [] });
      await site.reaches('Understood', 'NoWarnings');
    });

    test('a certificate for another name makes the proxy not ready', async () => {
      const site = await bed.site('names');
      const { cert, key } = await (await createAuthority()).issue({ names: ['*.example.test', '192.0.2.1'] });
      await site.setSecret('tls', { 'tls.crt': cert, 'tls.key': key });
      const tls = { secretName: 'tls' };
      await site.proxy({ tls, hostnames: ['edge.example.test', 'edge.example.org', '192.0.2.2'] });
      expect((await site.reaches('Ready', 'CertificateMismatch')).message).toContain(
        'is not for edge.example.org, 192.0.2.2 of',
      );
      await site.serve({ tls, hostnames: ['Edge.example.test', '*.example.test', '192.0.2.1'] });
    });

    test('additional certificates cover other names, and one that is missing holds nothing up', async () => {
      const site = await bed.site('sni');
      const authority = await createAuthority();
      const store = async (secret: string, names: string[], days = 90) => {
        const { cert, key } = await authority.issue({ names, days });
        await site.setSecret(secret, { 'tls.crt': cert, 'tls.key': key });
        return cert.trim();
      };
      const delivered = async () =>
        JSON.stringify(readConfiguration(await site.get(kinds.SECRET, 'edge-masque-config')).materials);
      const isDelivered = (cert: string) => async () => (await delivered()).includes(cert.split('\n')[2]!);
      const first = await store('tls', ['edge.example.test']);
      const spec = { tls: { secretName: 'tls' }, additionalCertificates: [{ secretName: 'other' }] };
      await site.proxy(spec);
      expect((await site.reaches('Ready', 'SecretMissing')).message).toContain('additionalCertificates[0]');
      await until('the first certificate', isDelivered(first));

      await until('the second', isDelivered(await store('other', ['*.example.org', '192.0.2.1'], 10)));
      await site.serve({ ...spec, hostnames: ['edge.example.test', 'edge.example.org'] });
      expect(Date.parse((await site.status()).certificateExpiry!)).toBeLessThan(Date.now() + 11 * 86_400_000);
      // A client that dials an address sends no name.
      await site.proxy({ ...spec, hostnames: ['192.0.2.1'] });
      await site.reaches('Ready', 'CertificateMismatch');
      await site.serve({ ...spec, hostnames: [] });

      const shadowed = await store('other', ['edge.example.test']);
      expect((await site.reaches('Understood', 'Warnings')).message).toContain('in other is never served');
      await site.setSecret('other', { 'tls.crt': 'damaged', 'tls.key': 'damaged' });
      await site.reaches('Ready', 'SecretInvalid');
      expect(await isDelivered(shadowed)()).toBe(true);
      await store('other', ['edge.example.org'], -1);
      expect((await site.reaches('Ready', 'CertificateExpired')).message).toContain(
        'additionalCertificates[0]',
      );
    });

    test('a load balancer that is pending, or refuses a protocol, makes the proxy not ready', async () => {
      const site = await bed.site('balancer');
      await site.proxy({ service: {} });
      await site.reaches('Ready', 'LoadBalancerPending');
      const { metadata } = await site.get(kinds.SERVICE);
      const refuses = (text: string) =>
        until(text, async () => (await site.reaches('Ready', 'LoadBalancerRefused')).message.includes(text));
      const show = (status: object) => bed.client.merge(kinds.SERVICE, metadata, { status }, 'status');

      const { namespace, name, uid } = metadata;
      const event = {
        metadata: { namespace, name },
        involvedObject: { kind: 'Service', namespace, name, uid },
        type: 'Warning',
        message: 'mixed protocol is not supported for LoadBalancer',
      };
      await bed.client.create(kinds.EVENT, event);
      await refuses(event.message);
      const reason = 'LoadBalancerMixedProtocolNotSupported';
      const condition = { type: 'LoadBalancerPortsError', status: 'True', reason, message: '' };
      await show({ conditions: [{ ...condition, lastTransitionTime: '2020-01-01T00:00:00Z' }] });
      await refuses(reason);
      const ip = '203.0.113.1';
      await show({
        conditions: [],
        loadBalancer: { ingress: [{ ip, ports: [{ port: 443, protocol: 'TCP' }] }] },
      });
      await refuses('no UDP port');
      await show({ loadBalancer: { ingress: [{ ip }] } });
      await site.reaches('Ready', 'Serving');
    });

    test('a NoSchedule taint leaves the proxy ready, even on every node', async () => {
      const site = await bed.site('tainted', 2);
      await site.serve();
      for (const [index, node] of ['tainted-1', 'tainted-2'].entries()) {
        await bed.plane.kubectl.run('taint', 'node', node, 'maintenance:NoSchedule');
        await until('the DaemonSet to count it', async () => {
          return (await site.get(kinds.DAEMON_SET)).status.desiredNumberScheduled === 1 - index;
        });
        await site.serve({ limits: { tunnels: 10 + index } });
        expect(await site.status()).toMatchObject({ pods: 2, readyPods: 2 });
      }
    });

    test('the PodMonitor trusts the ca.crt of a given certificate', async () => {
      const site = await bed.site('scraped');
      const authority = await createAuthority();
      const { cert, key } = await authority.issue();
      const trust = async () => (await site.get(kinds.POD_MONITOR)).spec.podMetricsEndpoints[0].tlsConfig.ca;
      await site.setSecret('tls', { 'tls.crt': cert, 'tls.key': key, 'ca.crt': authority.cert });
      await site.serve({ tls: { secretName: 'tls' }, admin: { tls: true } });
      expect(await trust()).toEqual({ secret: { name: 'tls', key: 'ca.crt' } });
      await site.setSecret('tls', { 'tls.crt': cert, 'tls.key': key, 'ca.crt': '' });
      await until("Prometheus's own roots", async () => !(await trust()));
    });

    test('a CRL in DER beside the client CA reaches the pods', async () => {
      const site = await bed.site('revoked');
      const script = `
        openssl req -x509 -newkey ed25519 -nodes -subj /CN=clients -keyout ca.key -out ca.crt
        printf 'R\\t490101000000Z\\t240101000000Z\\t2A\\tunknown\\t/CN=ann\\n' >index
        printf '[ca]\\ndefault_ca=a\\n[a]\\ndatabase=index\\ndefault_md=default\\n' >ca.conf
        openssl ca -config ca.conf -gencrl -crldays 7 -keyfile ca.key -cert ca.crt | openssl crl -outform DER -out ca.crl`;
      const cwd = bed.plane.folder;
      await run(['sh', '-ec', script], { cwd });
      const files = ['ca.crt', 'ca.crl'].map((file) => `--from-file=${cwd}/${file}`);
      await bed.plane.kubectl.run('create', 'secret', 'generic', 'clients', '-n', site.namespace, ...files);
      await site.serve({ auth: { clientCertificates: { secretName: 'clients' } } });
      const { materials } = readConfiguration(await site.get(kinds.SECRET, 'edge-masque-config'));
      const delivered = { 'ca.crt': Buffer.from(materials['client-ca']!['ca.crt']!) };
      const lists = readRevocationLists(delivered, site.pods[0]!.config.clientCas!);
      expect(lists.map(({ entries }) => entries?.serials.size)).toEqual([1]);
    });

    test('a pool over pods or Services gives no blocks there, and heals when it is corrected', async () => {
      const site = await bed.site('overlap');
      const pool = (reason: string) => bed.reaches(kinds.ADDRESS_POOL, { name: 'overlap' }, 'Ready', reason);
      const held = () => site.pods[0]!.blocks.map(({ cidr }) => cidr).join();
      await bed.pool('overlap', { cidrs: ['10.244.0.0/16'] });
      await site.serve({ addressPools: ['overlap'] });
      expect(held()).toBe('10.244.0.0/26');

      await bed.client.merge(
        kinds.NODE,
        { name: 'overlap-1' },
        { spec: { podCIDRs: ['10.244.0.0/24'], podCIDR: '10.244.0.0/24' } },
      );
      expect((await pool('OverlapsCluster')).message).toContain('the pod range of the node overlap-1');
      await until('the block to go', () => held() === '');
      await bed.pool('overlap', { cidrs: ['10.96.0.0/16'] });
      expect((await pool('OverlapsCluster')).message).toContain('10.96.0.0/24, a Service range');
      await site.reaches('Ready', 'PoolUnusable');

      await bed.pool('overlap', { cidrs: ['10.9.0.0/16'] });
      await site.reaches('Ready', 'Serving');
      expect(held()).toBe('10.9.0.0/26');
    });

    test('a pool takes a range between two addresses, and leases exactly those', async () => {
      const site = await bed.site('between');
      await expect(bed.pool('between', { cidrs: ['192.0.2.10-99'] })).rejects.toThrow(
        '192.0.2.10-192.0.2.99',
      );
      await bed.pool('between', { cidrs: ['192.0.2.99-192.0.2.10'] });
      const invalid = await bed.reaches(kinds.ADDRESS_POOL, { name: 'between' }, 'Ready', 'InvalidSpec');
      expect(invalid.message).toContain('did you mean 192.0.2.10-192.0.2.99');

      await bed.pool('between', { cidrs: ['192.0.2.10-192.0.2.99'] });
      await site.serve({ addressPools: ['between'] });
      const pod = site.pods[0]!;
      await until('every address', () => pod.leaseUpTo(90));
      const hosts = [...pod.leases].map(({ cidr }) => Number(cidr.value & 255n)).sort((a, b) => a - b);
      expect(hosts).toEqual(Array.from({ length: 90 }, (_, i) => 10 + i));
      expect((await bed.poolStatus('between')).ipv4.total).toBe('90');
    });

    test("pods are told the cluster's Service ranges, and its public nodes and pods", async () => {
      const site = await bed.site('ranges');
      await site.serve();
      const told = () => site.pods[0]!.config.clusterCidrs;
      expect(told()).toEqual(expect.arrayContaining(['10.96.0.0/24', 'fd96::/112']));
      await bed.addNode('public-1', 'elsewhere', '2001:db8::7');
      await bed.client.merge(
        kinds.NODE,
        { name: 'public-1' },
        { spec: { podCIDRs: ['2001:db8:5::/64'], podCIDR: '2001:db8:5::/64' } },
      );
      const added = { metadata: { name: 'added' }, spec: { cidrs: ['34.118.224.0/20'] } };
      await bed.client.create(kinds.SERVICE_CIDR, added);
      const all = ['10.96.0.0/24', '34.118.224.0/20', '2001:db8::7/128', '2001:db8:5::/64', 'fd96::/112'];
      await until('the new ranges', () => `${told()}` === `${all}`);
    });
  });

  test('10,500 tokens reach the pods, and more than fit hold back no revocation', async () => {
    const site = await bed.site('crowd');
    const tokens = (from: number, to: number) =>
      Object.fromEntries(
        Array.from({ length: to - from }, (_, i) => [`user-${from + i}`, `${from + i}`.padStart(64, 'f')]),
      );
    // Not by server-side apply, whose record of each key would be larger than the Secret.
    const store = (stringData: object) =>
      bed.client.send(
        kinds.SECRET,
        { namespace: 'crowd', name: 'tokens' },
        { method: 'PUT', body: { metadata: { name: 'tokens' }, stringData } },
      );
    await bed.client.create(kinds.SECRET, { metadata: { namespace: 'crowd', name: 'tokens' } });
    await store(tokens(0, 10_500));
    await site.proxy({ auth: { tokens: { secretName: 'tokens' } } });
    await site.reaches('Ready', 'Serving');
    const held = () => site.pods[0]!.config.tokens!;
    expect(held().size).toBe(10_500);

    await store({ ...tokens(1, 14_000), 'user-7': 'changed' });
    expect((await site.reaches('Ready', 'ConfigTooLarge')).message).toMatch(
      /^\d+ of 13999 tokens do not fit/,
    );
    await until('the revocation', () => !held().has('user-0'));
    expect(held().get('user-7')).toBe('changed');
    expect(Object.keys(tokens(1, 10_500)).filter((identity) => !held().has(identity))).toEqual([]);

    await store(tokens(1, 3));
    await site.reaches('Ready', 'Serving');
  });
});
